"""`RollingTreeTransform` on each kind of env, and with TorchRL's own parts."""

import copy

import pytest
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torch.testing import assert_close
from torchrl import envs
from torchrl.collectors import Collector
from torchrl.envs.utils import check_env_specs
from torchrl.objectives import ClipPPOLoss, KLPENPPOLoss
from torchrl.objectives.value import GAE

from tests.models.envs import Dynamics, Learned, Walk, ale, cartpole, frozen_lake, mdp
from tests.models.parallel.processes import parallel
from tests.models.stages.stock import Glide
from tests.transform.test_collectors import Score
from tests.transform.test_continuous import pendulum, proposal
from tests.transform.test_masks import Fenced, FencedGym
from tests.transform.test_persistence import pickled, saved, stack
from torchrl_stm import (
    AtariEnv,
    RollingTreeTransform,
    SoftTreeMaxActor,
    SoftTreeMaxPPOLoss,
    TreeExpansionTransform,
    TreeValueLoss,
    TreeView,
)
from torchrl_stm.kernels import arrays
from torchrl_stm.training import draw_tree

GAMMA = 0.9
KEYS = ["observation"]


def rolling(env, *transforms, **options):
    tree = RollingTreeTransform(**{"depth": 6, "hold": 2, "max_width": 5, "gamma": GAMMA, **options})
    env = envs.TransformedEnv(env, envs.Compose(*transforms, tree), auto_unwrap=False)
    env.set_seed(1)
    return env


def hopper():
    pytest.importorskip("mujoco")
    return envs.GymEnv("Hopper-v5")


def atari(**options):
    return AtariEnv("Breakout", num_envs=2, **options)


CERTAIN = {
    "copied": lambda: rolling(cartpole(), switch=0.3, persist=0.5, novelty=1),
    "one-hot": lambda: rolling(cartpole(categorical_action_encoding=False)),
    "stacked and scaled": lambda: rolling(cartpole(), stack(), envs.RewardScaling(1, 3)),
    "skipping": lambda: rolling(cartpole(), envs.FrameSkipTransform(2), depth=2, hold=1),
    "serial": lambda: rolling(envs.SerialEnv(2, cartpole)),
    "stateless": lambda: rolling(Walk(), stack(), novelty=1),
    "masked": lambda: rolling(Fenced()),
    "masked copies": lambda: rolling(envs.GymWrapper(FencedGym(), categorical_action_encoding=True)),
    "emulator": lambda: rolling(atari(), switch=0.3, persist=0.5, novelty=1),
    "ale-py": lambda: rolling(ale(obs_type="ram"), novelty=1),
    "candidates": lambda: rolling(pendulum(), candidates=3),
    "proposed": lambda: rolling(pendulum(), candidates=3, proposal=proposal()),
    "mujoco": lambda: rolling(hopper(), candidates=2),
}
UNCERTAIN = {
    "tabular": lambda: rolling(mdp(num_envs=2), max_width=8),
    "sampled copies": lambda: rolling(frozen_lake(), num_samples=2),
    "noisy": lambda: rolling(Walk(0.1)),
    "sticky": lambda: rolling(atari(obs_type="ram", repeat_action_probability=0.25), switch=0.3),
    "learned": lambda: rolling(cartpole(), model=Learned(Dynamics())),
    "serial tabular": lambda: rolling(envs.SerialEnv(2, mdp), max_width=8),
}
ENVS = CERTAIN | UNCERTAIN


def go_on(env, data, steps):
    torch.manual_seed(0)
    taken = []
    for _ in range(steps):
        step, data = env.step_and_maybe_reset(SoftTreeMaxActor()(data.clone()))
        taken.append(step.clone())
    return torch.stack(taken), data


def observation_of(data):
    return next(data[key] for key in ("pixels", "observation", "ram") if key in data)


def assert_best_paths_come_true(env):
    """Plays the whole best path of the first env, from each place in a stretch."""
    data, first = env.reset(), (0,) * len(env.batch_size)
    for lead in range(4):
        data = go_on(env, data, 1 + lead)[1]
        view, total = TreeView(data["tree"][first].clone()), 0
        path = view.best_path
        path = path[~path.isnan().flatten(1).any(1)] if view.has_candidates else view.actions[path[path >= 0]]
        for step, action in enumerate(path):
            taken, data = env.step_and_maybe_reset(
                data.set("action", action.expand(env.action_spec.shape).clone())
            )
            total += GAMMA**step * taken["next", "reward"][first].item()
        best = view.rewards == view.rewards.max()
        assert view.rewards.max().item() == pytest.approx(total, abs=1e-4)
        if taken["next", "terminated"][first]:
            assert view.terminated[best].any()
        else:
            errors = view.observations()[best].double() - observation_of(taken["next"])[first].double()
            assert errors.abs().flatten(1).amax(1).min() < 1e-5


@pytest.mark.parametrize("name", CERTAIN)
def test_best_paths_come_true(name):
    assert_best_paths_come_true(ENVS[name]())


@pytest.mark.parametrize("name", [name for name in CERTAIN if name != "stateless"])
def test_the_tree_is_kept_while_the_env_follows_it(name):
    env = ENVS[name]()
    taken, _ = go_on(env, env.reset(), 3)
    steps = TreeView(taken["tree"]).simulator_steps
    assert 0 < steps[1:].sum() <= 2 * 6 * (1 + (name == "skipping")) * env.batch_size.numel()
    assert (steps[1:] < steps[0]).all()


@pytest.mark.parametrize("name", ENVS)
def test_the_specs_hold(name):
    check_env_specs(ENVS[name]())


@pytest.mark.parametrize("name", ENVS)
def test_tensors_give_the_same_trees_as_arrays(name, monkeypatch):
    def trees():
        torch.manual_seed(0)
        env = ENVS[name]()
        return go_on(env, env.reset(), 5)[0]["tree"].to_dict()

    on_host = trees()
    monkeypatch.setattr(arrays, "is_on_host", lambda tensor: False)
    assert_close(trees(), on_host)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled])
@pytest.mark.parametrize(
    "name", [name for name in ENVS if "serial" not in name and name not in ("mujoco", "ale-py")]
)
def test_a_copy_goes_on_exactly_as_the_original(name, duplicate):
    env = ENVS[name]()
    data = go_on(env, env.reset(), 3)[1]
    twin = duplicate(env)
    assert (go_on(twin, data, 7)[0] == go_on(env, data, 7)[0]).all()


@pytest.mark.parametrize("name", ["tabular", "emulator", "sticky", "serial tabular"])
def test_a_state_dict_restores_the_future_and_the_current_tree(name):
    env, fresh = ENVS[name](), ENVS[name]()
    data = go_on(env, env.reset(), 3)[1]
    fresh.reset()
    fresh.base_env.load_state_dict(saved(env.base_env.state_dict()))
    fresh.transform.load_state_dict(saved(env.transform.state_dict()))
    rebuilt = fresh.transform[-1].rebuild(data.exclude("tree"))
    assert_close(TreeView(rebuilt["tree"]).best_path, TreeView(data["tree"]).best_path)
    assert (go_on(fresh, data, 7)[0] == go_on(env, data, 7)[0]).all()


@pytest.mark.parametrize("name", ["copied", "serial", "ale-py", "mujoco"])
def test_a_state_dict_holds_the_trees_of_an_env_that_has_none(name):
    env, twin = ENVS[name](), ENVS[name]()
    data, _ = go_on(env, env.reset(), 3)[1], go_on(twin, twin.reset(), 3)
    twin.transform[-1]._follow_seed([5])  # It forgets its trees.
    twin.transform.load_state_dict(saved(env.transform.state_dict()))
    assert (go_on(twin, data, 5)[0] == go_on(env, data, 5)[0]).all()


def test_a_state_dict_of_other_sizes_is_refused():
    env, wider = rolling(mdp(), max_width=8), rolling(mdp(), max_width=10)
    env.reset()
    with pytest.raises(ValueError, match=r"a width of 8.*a width of 10"):
        wider.transform.load_state_dict(env.transform.state_dict())


def test_a_state_that_was_changed_behind_its_back_is_the_next_root():
    env = rolling(cartpole())
    data = go_on(env, env.reset(), 2)[1]
    env.base_env.unwrapped.state[0] += 1.5
    view = TreeView(go_on(env, data, 1)[1]["tree"])
    assert (view.observations()[~view.terminated][:, 0] > 1.2).all()


def test_inference_mode_changes_nothing():
    env, twin = ENVS["emulator"](), ENVS["emulator"]()
    expected = go_on(twin, go_on(twin, twin.reset(), 3)[1], 4)[0]
    with torch.inference_mode():
        data = go_on(env, env.reset(), 3)[1]
    assert (go_on(env, data, 4)[0] == expected).all()


def short_pole():
    return cartpole(max_episode_steps=5)


def short_pole_with_tree():
    return rolling(short_pole())


def test_workers_give_the_trees_of_a_serial_env():
    def trees(env):
        try:
            env.set_seed(3)
            return go_on(env, env.reset(), 8)[0]
        finally:
            env.close()

    expected = trees(rolling(envs.SerialEnv(2, short_pole)))
    assert expected["next", "done"].any()
    for env in rolling(parallel(2, short_pole)), parallel(2, short_pole_with_tree):
        assert_close(TreeView(trees(env)["tree"]).best_path, TreeView(expected["tree"]).best_path)


def test_an_env_that_does_not_step_keeps_its_tree():
    env = rolling(envs.SerialEnv(2, cartpole))
    data = go_on(env, env.reset(), 1)[1]
    before = TreeView(data["tree"].clone()).best_path
    after = env.step(SoftTreeMaxActor()(data).set("_step", torch.tensor([False, True])))["next", "tree"]
    assert torch.equal(TreeView(after).best_path[0], before[0])


@pytest.mark.parametrize("loss_class", [SoftTreeMaxPPOLoss, ClipPPOLoss, KLPENPPOLoss])
@pytest.mark.parametrize("variant", ["cumulative", "exponentiated"])
def test_ppo_stays_finite_on_a_collectors_batches(loss_class, variant):
    env = rolling(envs.SerialEnv(2, short_pole), depth=96, hold=4, max_width=4)
    actor = SoftTreeMaxActor(Score(), variant=variant, learn_beta=True, probability_floor=0.01)
    critic = TensorDictModule(nn.Linear(4, 1), KEYS, ["state_value"])
    collector = Collector(
        env, actor, frames_per_batch=24, total_frames=24, auto_register_policy_transforms=False
    )
    (batch,) = collector
    assert ("next", "tree") not in batch.keys(True) and not TreeView(batch["tree"]).legal_actions.all()
    with torch.no_grad():
        GAE(gamma=GAMMA, lmbda=0.9, value_network=critic)(batch)
    losses = loss_class(actor, critic)(batch.reshape(-1))
    total = sum(value for key, value in losses.items() if key.startswith("loss_"))
    total = total + TreeValueLoss(critic.module)(batch)["loss_value"]
    gradients = torch.autograd.grad(total, [*actor.parameters(), *critic.parameters()])
    assert total.isfinite() and all(gradient.isfinite().all() for gradient in gradients)


def test_a_collector_takes_an_actor_with_no_network():
    env = rolling(cartpole(), depth=24, max_width=8)
    (batch,) = Collector(
        env, SoftTreeMaxActor(), frames_per_batch=60, total_frames=60, auto_register_policy_transforms=False
    )
    assert not batch["next", "done"].any()  # Random play falls within 25 steps.


def test_the_picture_shows_the_first_actions_that_have_leaves():
    env = ENVS["emulator"]()
    step = env.rollout(2, SoftTreeMaxActor())[0, 1]
    figure = draw_tree(step, SoftTreeMaxActor(), action_names=env.action_names)
    texts = " ".join(text.get_text() for text in figure.findobj(lambda part: hasattr(part, "get_text")))
    assert env.action_names[step["action"]] in texts and "nan" not in texts and "inf" not in texts


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"depth": 0}, ValueError, "positive multiple of hold"),
        ({"depth": 10}, ValueError, "depth=10 must be a positive multiple of hold=4"),
        ({"depth": 10**9, "gamma": 1}, ValueError, "above the 10,000"),
        ({"beta": float("nan")}, ValueError, "beta must be finite"),
        ({"novelty": "1"}, TypeError, "novelty must be a number"),
        ({"switch": 2}, ValueError, "switch must be from 0 to 1"),
        ({"switch": 0.1, "max_width": None}, ValueError, "needs a max_width"),
        ({"switch": 0.1, "candidates": 2}, ValueError, "switch is for discrete actions"),
        ({"persist": 0.1, "candidates": 2}, ValueError, "persist is for discrete actions"),
        ({"persist": 1}, ValueError, "persist=1 .* must be below 1"),
        ({"budget": 0.5}, ValueError, "budget must be finite and at least 1"),
        ({"weigh": "gain"}, ValueError, "weigh must be one of"),
        ({"max_width": 1}, ValueError, "cannot hold the 2 outcomes"),
        ({"max_width": None}, MemoryError, "Set max_width"),
        ({"max_width": 10**10}, MemoryError, "Lower max_width"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, error, cause):
    with pytest.raises(error, match=cause):
        envs.TransformedEnv(mdp(), RollingTreeTransform(**options)).reset()


class Cliff(Glide):
    """Half of the actions end the episode, and only those pay."""

    def _step(self, tensordict):
        falls = tensordict["action"] > 1
        reached = self._at(tensordict["position"] + tensordict["action"] / 100)
        return reached.update(
            {"terminated": falls, "done": falls.clone(), "reward": falls * (10 + tensordict["action"])}
        )


@pytest.mark.parametrize("weigh", ["score", "rank"])
def test_paths_that_ended_well_leave_room_for_candidates_that_go_on(weigh):
    tree = RollingTreeTransform(
        24, hold=1, max_width=16, candidates=16, gamma=1, beta=5, weigh=weigh, budget=1
    )
    env = envs.TransformedEnv(Cliff(), tree)
    env.set_seed(0)
    leaves = TreeView(env.reset()["tree"])
    assert leaves.rewards.max() > 12 and (leaves.probabilities.any(1) & ~leaves.terminated).sum() >= 4


def test_only_a_rolling_tree_has_a_best_path():
    tree = envs.TransformedEnv(mdp(), TreeExpansionTransform(2)).reset()["tree"]
    with pytest.raises(ValueError, match="RollingTreeTransform"):
        _ = TreeView(tree).best_path
