import pytest
import torch
from torchrl import envs

from tests.models.envs import Walk, mdp
from tests.models.futures import assert_leaves_come_true, assert_same_trees, play, trees_differ, with_tree
from torchrl_stm import ForwardModel, Outcomes, TreeExpansionTransform, TreeView


class WalkModel(ForwardModel):
    num_actions = 3

    def __init__(self, noise=0.0):
        self.noise, self.reusable = noise, not noise

    def capture(self, env, tensordict):
        return tensordict["position"].reshape(-1, 1).clone()

    def step(self, states, actions):
        assert (states.abs() <= 3).all(), "a terminal state was stepped"
        states = states + (actions[:, None] - 1) + self.noise * torch.randn(states.shape).mul(self.noise > 0)
        return Outcomes(states, torch.cat([states, states**2], 1), 2 * states[:, 0], states[:, 0].abs() > 3)

    def merge_key(self, states):
        return states


class Opaque(Walk):
    batch_locked = True


def test_an_env_without_a_model_is_refused_with_what_to_pass():
    with pytest.raises(TypeError, match=r"no forward model for Opaque.*ForwardModel.*model="):
        with_tree(Opaque()).reset()


def test_earlier_transforms_are_applied_to_it_and_terminal_states_are_not_stepped():
    stack = envs.CatFrames(3, dim=-1, in_keys=["observation"]), envs.RewardScaling(1.0, 0.5)
    rollout = play(with_tree(Opaque(), *stack, depth=2, model=WalkModel()), 60)
    assert assert_leaves_come_true(rollout, "observation")
    has_leaves = TreeView(rollout["next", "tree"]).mask.any(-1)
    assert torch.equal(has_leaves, ~rollout["next", "terminated"][:, 0])


def test_a_sampling_model_repeats_with_the_seed_and_leaves_the_global_generator_alone():
    expected = play(Opaque(0.1, own_generator=False), 6)
    env = with_tree(Opaque(0.1, own_generator=False), model=WalkModel(0.1))
    first, again, other = play(env, 6), play(env, 6), play(env, 6, seed=1)
    assert torch.equal(first["position"], expected["position"])
    assert_same_trees(first["tree"], again["tree"])
    assert trees_differ(first["tree"], other["tree"])


def test_a_model_lets_a_later_transform_discretise_the_actions():
    class Throttle(Opaque):
        def __init__(self):
            super().__init__()
            self.action_spec = envs.PendulumEnv().action_spec.clone()

        def _step(self, tensordict):
            return super()._step(tensordict.copy().set("action", tensordict["action"][0].sign() + 1))

    env = with_tree(Throttle(), model=WalkModel()).append_transform(envs.ActionDiscretizer(3))
    data = env.reset()
    tree = TreeView(data["tree"])
    reached = env.step(data.set("action", torch.tensor([2])))["next", "observation"]
    torch.testing.assert_close(tree.probabilities[:, 2] @ tree.observations(), reached)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"model": torch.nn.Linear(1, 1)}, TypeError, "ForwardModel or a stateless env, got Linear"),
        ({"num_samples": 0}, ValueError, "num_samples must be at least 1"),
        ({"num_samples": 2}, ValueError, "num_samples=2 does not apply to TabularModel"),
        ({"leaf_transforms": {envs.Timer: "ignore"}}, ValueError, "one of .*apply.*skip"),
        ({"leaf_transforms": {envs.InitTracker(): "skip"}}, TypeError, "classes or functions"),
        ({"observation_key": "state"}, KeyError, r"'state' is not among.*\['observation'\]"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        with_tree(mdp(), **options).reset()


def test_a_model_of_another_entry_is_refused():
    with pytest.raises(ValueError, match="made from 'position', but WalkModel simulates 'observation'"):
        with_tree(Opaque(), model=WalkModel(), observation_key="position").reset()


def test_the_transform_needs_an_env():
    with pytest.raises(RuntimeError, match="needs a live env"):
        TreeExpansionTransform(1)(mdp().reset())
