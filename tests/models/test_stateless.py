import pytest
import torch
from tensordict import TensorDict
from torchrl import envs
from torchrl.envs import check_env_specs

from tests.models.envs import Dynamics, Learned, Walk, cartpole, mdp
from tests.models.futures import assert_leaves_come_true, go_on, play, with_tree
from torchrl_stm import TreeView


@pytest.mark.parametrize("options", [{}, {"one_hot": True}, {"dtype": torch.float64}])
def test_leaves_equal_the_env(options):
    env = with_tree(Walk(**options), depth=3)
    check_env_specs(env)
    before = env.base_env.steps_taken
    assert assert_leaves_come_true(play(env, 60), "observation")
    assert env.base_env.steps_taken == before + 60


def test_an_unbatched_stateless_env_takes_batches_of_any_shape():
    env = with_tree(Walk(), depth=2)
    env.set_seed(0)
    for batch in ([5], [2, 3]):
        rollout, _ = go_on(env, env.reset(TensorDict({}, batch)), 12)
        assert assert_leaves_come_true(rollout, "observation")


@pytest.mark.parametrize("own_generator", [True, False])
def test_noise_is_sampled_apart_from_the_envs(own_generator):
    expected = play(Walk(0.1, own_generator=own_generator), 5)["next", "position"]
    rollout = play(with_tree(Walk(0.1, own_generator=own_generator), num_samples=400), 5)
    assert torch.equal(rollout["next", "position"], expected)
    trees = TreeView(rollout["tree"])
    moved = trees.rewards / 2 - rollout["position"]
    means = torch.einsum("tl,tla->ta", moved, trees.probabilities)
    spreads = torch.einsum("tl,tla->ta", moved**2, trees.probabilities) - means**2
    torch.testing.assert_close(means, torch.tensor([-1.0, 0, 1]).expand(5, 3), atol=0.02, rtol=0)
    torch.testing.assert_close(spreads.sqrt(), torch.full((5, 3), 0.1), atol=0.02, rtol=0)
    assert len(means.unique()) == 15 and not torch.isin(2 * expected, trees.rewards).any()


def test_transforms_of_the_state_are_undone_as_in_a_real_step():
    env = with_tree(
        Walk(dtype=torch.float64),
        envs.DoubleToFloat(),
        envs.ObservationNorm(1.0, 3.0, in_keys=["position", "observation"], in_keys_inv=["position"]),
        envs.RenameTransform(["position"], ["place"], ["position"], ["place"]),
        depth=2,
    )
    assert assert_leaves_come_true(play(env, 40), "observation", atol=1e-4)


def test_a_state_that_is_overwritten_for_good_is_refused():
    with pytest.raises(TypeError, match=r"ObservationNorm.*overwrites 'position'.*in_keys_inv"):
        with_tree(Walk(), envs.ObservationNorm(1.0, 3.0, in_keys=["position"])).reset()


def test_a_model_based_env_is_its_own_model():
    with torch.no_grad():
        assert_leaves_come_true(play(with_tree(Learned(Dynamics()), depth=2), 8), "observation")


def test_a_learned_model_goes_on_from_the_real_observation_with_its_current_weights():
    dynamics = Dynamics().train()
    normalise = envs.ObservationNorm(1.0, 2.0, in_keys=["observation"])
    env = with_tree(cartpole(), normalise, model=Learned(dynamics))
    for _ in range(2):
        data = env.reset()
        tree, expected = TreeView(data["tree"]), data["observation"] + dynamics.shift.weight.detach()
        torch.testing.assert_close(tree.probabilities.T @ tree.observations(), expected)
        torch.testing.assert_close(tree.probabilities.T @ tree.rewards, expected.sum(1))
        assert not tree.rewards.requires_grad
        dynamics.shift.weight.data *= 2
    assert dynamics.training and not list(env.parameters())


@pytest.mark.parametrize(
    ("make", "model", "error", "message"),
    [
        (cartpole, cartpole, TypeError, "GymEnv keeps its state to itself"),
        (cartpole, Walk, ValueError, "env has 2 actions, and its forward model 3"),
        (mdp, Walk, KeyError, r"steps from \['position'\]"),
        (envs.PendulumEnv, lambda: None, TypeError, "discrete action"),
        (envs.TicTacToeEnv, lambda: None, TypeError, "needs one reward"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(make, model, error, message):
    with pytest.raises(error, match=message):
        with_tree(make(), model=model()).reset()
