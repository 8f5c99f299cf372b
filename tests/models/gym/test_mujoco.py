"""Trees over Gymnasium's MuJoCo envs, against those envs' own steps."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.vector import SyncVectorEnv
from torchrl.envs import DoubleToFloat, GymEnv, GymWrapper, SerialEnv

from tests.models.futures import GAMMA, assert_leaves_come_true, with_tree
from torchrl_stm import RollingTreeTransform, SoftTreeMaxActor, TreeView

mujoco = pytest.importorskip("mujoco")
pytestmark = pytest.mark.filterwarnings("ignore:.*out of date")
NAMES = [name for name, spec in gymnasium.registry.items() if "envs.mujoco." in str(spec.entry_point)]
HOLD = 3


@pytest.fixture(autouse=True)
def _keep_mujocos_log_out_of_the_project(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def follow_held_paths(name, stretches, repeats=1, **options):
    """Plays a candidate of every `HOLD`th tree, in the tree's env and in a bare one. Counts terminations."""
    bare = gymnasium.make(name, **options)
    wrapped = GymWrapper(gymnasium.make(name, **options), frame_skip=repeats)
    env, ends = with_tree(wrapped, depth=HOLD, hold=HOLD, candidates=2), 0
    data, _ = env.reset(seed=0), bare.reset(seed=0)
    for stretch in range(stretches):
        tree, total = TreeView(data["tree"]), 0.0
        action, (leaf,) = tree.actions[stretch % 2], tree.probabilities[:, stretch % 2].nonzero()[:, 0]
        for step in range(HOLD):
            for _ in range(repeats):
                observation, reward, terminated, _, _ = bare.step(action.numpy())
                total += GAMMA**step * reward
                if terminated:
                    break
            data = env.step(data.set("action", action))["next"]
            assert np.array_equal(data["observation"], observation), "the real env was disturbed"
            if terminated:
                break
        assert tree.terminated[leaf] == terminated
        assert float(tree.rewards[leaf]) == pytest.approx(total, rel=1e-6, abs=1e-6)
        if terminated:
            data, _, ends = env.reset(seed=stretch), bare.reset(seed=stretch), ends + 1
        else:
            assert np.array_equal(tree.observations()[leaf], observation)
    return ends


def test_all_of_gymnasiums_envs_are_tested():
    assert len(NAMES) >= 22


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"Pusher-v4"}))  # Gymnasium refuses it on MuJoCo 3.
def test_a_held_path_is_what_the_undisturbed_env_does(name):
    ends = follow_held_paths(name, 20)
    assert ends or not name.startswith(("Hopper", "Humanoid-", "Inverted", "Walker"))


def test_the_envs_options_and_torchrls_frame_skip_are_followed():
    assert follow_held_paths("Ant-v5", 6, repeats=2, healthy_z_range=(0.5, 0.9), ctrl_cost_weight=3.0)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Hopper-v5", {"healthy_state_range": (-3, 3), "healthy_reward": 2.0, "forward_reward_weight": 0.5}),
        (
            "Hopper-v5",
            {"terminate_when_unhealthy": False, "exclude_current_positions_from_observation": False},
        ),
        ("Walker2d-v5", {"healthy_z_range": (1.1, 1.3), "healthy_angle_range": (-0.3, 0.3), "frame_skip": 7}),
        ("HalfCheetah-v5", {"ctrl_cost_weight": 2.0, "exclude_current_positions_from_observation": False}),
    ],
)
def test_mujocos_own_rollout_follows_the_runners_options(name, options, monkeypatch):
    from torchrl_stm.models.gym.mujoco import MujocoModel

    monkeypatch.delattr(MujocoModel, "_step_through")
    ends = follow_held_paths(name, 20, **options)
    assert bool(ends) == any("range" in key for key in options)


def test_a_rolling_tree_is_never_surprised_by_a_runner_that_is_pushed():
    env = GymEnv("HalfCheetah-v5").append_transform(RollingTreeTransform(8, max_width=3, candidates=2))
    data, costs = env.reset(seed=0), []
    env.base_env.unwrapped.data.xfrc_applied[1, 2] = 50
    for _ in range(21):
        data = env.step(SoftTreeMaxActor()(data))["next"]
        costs.append(int(TreeView(data["tree"]).simulator_steps))
    assert costs[0] > 4 and costs[1:4] == [1, 1, 1] and costs[5:].count(1) == 12 and max(costs[5:]) <= 12


def test_a_change_to_the_physics_reaches_the_next_tree():
    env = with_tree(GymEnv("Hopper-v5"), candidates=1)
    before = TreeView(env.reset(seed=0)["tree"]).observations()
    env.base_env.unwrapped.model.opt.gravity[2] = -1
    data = env.reset(seed=0)
    tree = TreeView(data["tree"])
    reached = env.step(data.set("action", tree.actions[0]))["next", "observation"]
    assert torch.equal(tree.observations()[0], reached) and not torch.equal(before[0], reached)


def pole(gravity):
    env = gymnasium.make("InvertedPendulum-v5")
    env.unwrapped.model.opt.gravity[2] = gravity
    return env


@pytest.mark.parametrize(
    "batch",
    [
        lambda: SerialEnv(2, [lambda: GymWrapper(pole(-9)), lambda: GymWrapper(pole(-20))]),
        lambda: GymWrapper(SyncVectorEnv([lambda: pole(-9), lambda: pole(-20)], autoreset_mode="Disabled")),
    ],
)
def test_a_batch_of_different_envs_through_resets(batch):
    torch.manual_seed(0)
    env = with_tree(batch(), DoubleToFloat(), candidates=3)
    env.set_seed(0)
    rollout = env.rollout(20, SoftTreeMaxActor(torch.nn.Linear(4, 1)), break_when_any_done=False)
    rollout["index"] = TreeView(rollout["tree"]).action_index(rollout["action"])
    assert assert_leaves_come_true(rollout, "observation", action="index", atol=0)


class Shaped(gymnasium.Wrapper):
    def step(self, action):
        return super().step(action)


def own_hopper():
    from gymnasium.envs.mujoco.hopper_v5 import HopperEnv

    return type("TiringHopper", (HopperEnv,), {})()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (own_hopper, "TiringHopper is not one of Gymnasium's own.*model="),
        (
            lambda: Shaped(gymnasium.make("Ant-v5")),
            "Shaped around AntEnv has a step of its own.*RewardWrapper",
        ),
    ],
)
def test_what_may_have_a_state_of_its_own_is_refused_by_name(make, message):
    with pytest.raises(TypeError, match=message):
        with_tree(GymWrapper(make()), candidates=2).reset()


@pytest.mark.skipif(not hasattr(mujoco.mjtEnableBit, "mjENBL_SLEEP"), reason="this MuJoCo has no sleep")
@pytest.mark.parametrize("wrap", [lambda env: env, gymnasium.wrappers.ClipAction], ids=["bare", "wrapped"])
@pytest.mark.parametrize("during_play", [False, True])
def test_a_model_whose_bodies_may_sleep_is_refused(wrap, during_play):
    pusher = wrap(gymnasium.make("Pusher-v5"))
    if during_play:
        env = with_tree(GymWrapper(pusher), candidates=2)
        data = env.rand_step(env.reset())["next"]
    pusher.unwrapped.model.opt.enableflags |= int(mujoco.mjtEnableBit.mjENBL_SLEEP)
    with pytest.raises(TypeError, match=r"PusherEnv enables sleep \(mjENBL_SLEEP\)"):
        env.rand_step(data) if during_play else with_tree(GymWrapper(pusher), candidates=2).reset()
