"""Each of Gymnasium's wrappers works under a tree, or is refused in words that say what to do."""

import gc
import sys
from unittest import mock

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from torchrl.envs import GymWrapper, SerialEnv

from tests.models.futures import GAMMA, with_tree
from torchrl_stm import RollingTreeTransform, SoftTreeMaxActor, TreeView

HOLD = 2


def bounded(env):
    space = spaces.Box(-30, 30, env.observation_space.shape, env.observation_space.dtype)
    return wrappers.TransformObservation(env, lambda seen: np.clip(seen, -30, 30), space)


def timed(env):
    return wrappers.TimeAwareObservation(env, flatten=False)


def scaled_by_a_count(env):
    count = 0

    def scale(reward):
        nonlocal count
        count += 1
        return reward * count

    return wrappers.TransformReward(env, scale)


OF_ANY_ENV = {
    "Autoreset": wrappers.Autoreset,
    "ClipAction": wrappers.ClipAction,
    "ClipReward": lambda env: wrappers.ClipReward(env, -0.5, 0.5),
    "DelayObservation": lambda env: wrappers.DelayObservation(env, 2),
    "DiscretizeAction": lambda env: wrappers.DiscretizeAction(env, 3),
    "DiscretizeObservation": lambda env: wrappers.DiscretizeObservation(bounded(env), 99, multidiscrete=True),
    "DtypeObservation": lambda env: wrappers.DtypeObservation(bounded(env), np.float16),
    "FilterObservation": lambda env: wrappers.FlattenObservation(
        wrappers.FilterObservation(timed(env), ["time"])
    ),
    "FlattenObservation": lambda env: wrappers.FlattenObservation(timed(env)),
    "FrameStackObservation": lambda env: wrappers.FrameStackObservation(env, 3),
    "MaxAndSkipObservation": lambda env: wrappers.MaxAndSkipObservation(env, 3),
    "NormalizeObservation": wrappers.NormalizeObservation,
    "NormalizeReward": wrappers.NormalizeReward,
    "OrderEnforcing": wrappers.OrderEnforcing,
    "PassiveEnvChecker": wrappers.PassiveEnvChecker,
    "RecordEpisodeStatistics": wrappers.RecordEpisodeStatistics,
    "RepeatAction": lambda env: wrappers.RepeatAction(env, 2),
    "RescaleAction": lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(9)),
    "RescaleObservation": lambda env: wrappers.RescaleObservation(bounded(env), -1.0, 1.0),
    "ReshapeObservation": lambda env: wrappers.ReshapeObservation(env, (*env.observation_space.shape, 1)),
    "TimeAwareObservation": wrappers.TimeAwareObservation,
    "TimeLimit": lambda env: wrappers.TimeLimit(env, 4 * HOLD),
    "TransformAction": lambda env: wrappers.TransformAction(env, lambda action: -action, env.action_space),
    "TransformObservation": bounded,
    "TransformReward": scaled_by_a_count,
}
OF_PICTURES = {
    "AddRenderObservation": lambda env: env,
    "GrayscaleObservation": wrappers.GrayscaleObservation,
    "ResizeObservation": lambda env: wrappers.ResizeObservation(env, (40, 40)),
}
OF_RENDERING = {
    "AddWhiteNoise": lambda env: wrappers.AddWhiteNoise(env, 0.5),
    "ObstructView": lambda env: wrappers.ObstructView(env, 0.5, 10),
    "RenderCollection": wrappers.RenderCollection,
    "HumanRendering": wrappers.HumanRendering,
}
TESTED_BY_NAME = {"StickyAction", "RecordVideo", "NumpyToTorch", "ArrayConversion"}
# The first has tests of its own, in test_gym_atari.py. Two need JAX. GymWrapper takes no vector wrapper.
LEFT_OUT = {"AtariPreprocessing", "JaxToNumpy", "JaxToTorch", "vector"}


@pytest.fixture(autouse=True)
def _no_window_and_no_log_in_the_project(monkeypatch, tmp_path):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["Pendulum-v1", "InvertedPendulum-v5"])
def base(request):
    if request.param.startswith("Inverted"):
        pytest.importorskip("mujoco")
    return request.param


def wrapped(make):
    env = GymWrapper(make(), categorical_action_encoding=True)
    return env, {"candidates": 2} if env.action_spec.dtype.is_floating_point else {}


def assert_held_paths_come_true(make, stretches=6):
    """Against a second env with no tree, which also shows that the real one is left alone."""
    (env, options), plain = wrapped(make), make()
    key = next(iter(env.observation_spec.keys()))
    env, is_over = with_tree(env, depth=HOLD, hold=HOLD, **options), True
    for stretch in range(stretches):
        if is_over:
            data, _ = env.reset(seed=stretch), plain.reset(seed=stretch)
        tree, total, first = TreeView(data["tree"]), 0.0, stretch % 2
        action, (leaf,) = tree.actions[first], tree.probabilities[:, first].nonzero()[:, 0]
        for step in range(HOLD):
            seen, reward, terminated, truncated, _ = plain.step(action.numpy()[()])
            total += GAMMA**step * reward
            data = env.step(data.set("action", action))["next"]
            assert np.array_equal(data[key], seen) and data["reward"] == pytest.approx(reward, rel=1e-5)
            if is_over := terminated or truncated:
                break
        assert tree.terminated[leaf] == terminated
        assert float(tree.rewards[leaf]) == pytest.approx(total, rel=1e-5, abs=1e-6)
        assert terminated or np.array_equal(tree.observations()[leaf], seen)


def test_every_wrapper_is_here():
    assert set(wrappers.__all__) <= {*OF_ANY_ENV, *OF_PICTURES, *OF_RENDERING, *TESTED_BY_NAME, *LEFT_OUT}


@pytest.mark.parametrize("name", OF_ANY_ENV)
def test_leaves_are_what_the_wrapped_env_gives(name, base):
    assert_held_paths_come_true(lambda: OF_ANY_ENV[name](gymnasium.make(base)))


@pytest.mark.parametrize("name", OF_ANY_ENV)
def test_a_rolling_tree_finds_the_wrapped_env_where_it_expects(name, base):
    env, options = wrapped(lambda: OF_ANY_ENV[name](gymnasium.make(base)))
    env = env.append_transform(RollingTreeTransform(8, hold=HOLD, max_width=2, budget=1, **options))
    data = env.reset(seed=0)
    data = env.step(data.set("action", TreeView(data["tree"]).best_path[0]))["next"]
    assert data["terminated"] or TreeView(data["tree"]).simulator_steps == 1


@pytest.mark.parametrize("name", OF_PICTURES)
def test_pictures_are_drawn_by_the_copies(name):
    def make():
        return OF_PICTURES[name](
            wrappers.AddRenderObservation(gymnasium.make("CartPole-v1", render_mode="rgb_array"))
        )

    assert_held_paths_come_true(make, 2)


@pytest.mark.parametrize("name", OF_RENDERING)
def test_what_only_renders_changes_no_leaf(name):
    gc.collect()  # TorchRL closes an earlier test's env when it is freed, which shuts every pygame window.
    assert_held_paths_come_true(
        lambda: OF_RENDERING[name](gymnasium.make("CartPole-v1", render_mode="rgb_array")), 2
    )


def test_a_video_gets_no_frame_from_the_tree(monkeypatch, tmp_path):
    # Its constructor asks for an encoder, which is not needed before the end.
    for module in "", ".video", ".video.io", ".video.io.ImageSequenceClip":
        monkeypatch.setitem(sys.modules, f"moviepy{module}", mock.Mock())
    recorder = wrappers.RecordVideo(
        gymnasium.make("CartPole-v1", render_mode="rgb_array"), tmp_path / "video"
    )
    with_tree(GymWrapper(recorder), depth=2).reset()
    frames, recorder.recorded_frames, recorder.recording = recorder.recorded_frames, [], False
    assert len(frames) == 1


def test_sticky_actions_are_drawn_apart_from_the_envs_own(base):
    def play(samples):
        env = GymWrapper(wrappers.StickyAction(gymnasium.make(base), 0.5))
        env = with_tree(env, candidates=1, num_samples=samples) if samples else env
        env.set_seed(0)
        actions = iter(torch.tensor([[0.1], [-0.1]] * 4))
        return env.rollout(8, lambda td: td.set("action", next(actions)))

    steps = play(30)
    assert torch.equal(steps["next", "observation"], play(0)["next", "observation"])
    assert TreeView(steps["tree"]).distinct_leaves.tolist() == [1] + [2] * 7


def test_an_env_that_gives_tensors_is_read():
    class Tensors(wrappers.NumpyToTorch):
        def step(self, action):
            return super().step(torch.tensor(action))

    assert_held_paths_come_true(lambda: Tensors(gymnasium.make("CartPole-v1")))


def test_hidden_bounds_reach_a_tree_outside_a_batch():
    batch = SerialEnv(2, lambda: GymWrapper(wrappers.ClipAction(gymnasium.make("Pendulum-v1"))))
    actions = TreeView(with_tree(batch, candidates=64).reset()["tree"]).actions
    assert 1.5 < actions.abs().max() <= 2


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (wrappers.NumpyToTorch, "NumpyToTorch pickles the simulator below it. Leave it out"),
        (lambda env: Drawing(env), "renders a MuJoCo env, which the tree cannot draw.*model="),
    ],
)
def test_what_cannot_work_round_mujoco_is_refused(wrap, message):
    pytest.importorskip("mujoco")
    with pytest.raises(TypeError, match=message):
        with_tree(GymWrapper(wrap(gymnasium.make("InvertedPendulum-v5"))), candidates=2).reset()


class Drawing(gymnasium.RewardWrapper):
    def reward(self, reward):
        return reward if self.unwrapped.mujoco_renderer.__module__.startswith("gym") else self.render()


def test_the_usual_recipe_plays_under_a_rolling_tree_and_keeps_its_statistics():
    pytest.importorskip("mujoco")
    counted = wrappers.RecordEpisodeStatistics(gymnasium.make("HalfCheetah-v5"))
    seen = wrappers.NormalizeObservation(wrappers.ClipAction(counted))
    paid = wrappers.NormalizeReward(bounded(seen))
    env = GymWrapper(paid).append_transform(RollingTreeTransform(8, max_width=3, candidates=3))
    before = seen.obs_rms.count
    steps = env.rollout(12, SoftTreeMaxActor())
    assert TreeView(steps["next", "tree"]).simulator_steps.tolist() == [1, 1, 1, 12] * 3
    assert (counted.episode_lengths, seen.obs_rms.count - before) == (12, pytest.approx(13))
