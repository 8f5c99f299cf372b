"""What a plain `GymEnv` does, our envs do too: seeded resets, inference mode, threads and rendering."""

import copy
import gc
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from gymnasium.envs.toy_text import FrozenLakeEnv
from torchrl import envs
from torchrl.record import CSVLogger, PixelRenderTransform, TensorDictRecorder, VideoRecorder

from tests.models.envs import ale, cartpole, frozen_lake, mdp
from tests.models.futures import (
    assert_leaves_come_true,
    assert_same_trees,
    go_on,
    play,
    trees_differ,
    with_tree,
)
from tests.models.gym.test_gym_copy import Dice
from torchrl_stm import AtariEnv, TreeView


def atari(count=4, **options):
    return AtariEnv(
        "Breakout", num_envs=count, **{"obs_type": "ram", "repeat_action_probability": 0.25} | options
    )


SAMPLED = dict(depth=3, max_width=32, prune="sample")
ENVS = {
    "atari": atari,
    "tabular": lambda: mdp(num_envs=4),
    "atari tree": lambda: with_tree(atari(), **SAMPLED),
    "tabular tree": lambda: with_tree(mdp(num_envs=4), **SAMPLED),
    "gym tree": lambda: with_tree(frozen_lake(), depth=2),
}


def assert_same_steps(first, second):
    assert (first.exclude("tree", ("next", "tree")) == second.exclude("tree", ("next", "tree"))).all()
    if "tree" in first:
        assert_same_trees(first["tree"], second["tree"])


@pytest.mark.parametrize("name", ENVS)
def test_a_seed_given_to_reset_repeats_what_follows(name):
    env = ENVS[name]()
    first, again, other = (go_on(env, env.reset(seed=seed), 5)[0] for seed in (1, 1, 2))
    assert_same_steps(first, again)
    assert trees_differ(first["tree"], other["tree"]) if "tree" in first else (first != other).any()
    if name != "gym tree":  # GymEnv.set_seed uses up a reset.
        env.set_seed(1)
        assert_same_steps(go_on(env, env.reset(), 5)[0], first)


def test_it_leaves_the_games_that_are_not_reset_alone():
    env = atari()
    data, twin = env.reset(), copy.deepcopy(env)
    after = env.reset(data.clone().set("_reset", torch.tensor([[True], [False], [False], [False]])), seed=5)
    assert torch.equal(after["ram"][0], atari().reset(seed=5)["ram"][0])
    assert_same_steps(go_on(env, after, 20)[0][1:], go_on(twin, data, 20)[0][1:])


@pytest.mark.parametrize("name", ["atari", "tabular"])
@pytest.mark.parametrize("arguments", [{"sead": 1}, {"options": {"mode": 2}}])
def test_other_arguments_of_reset_are_refused(name, arguments):
    with pytest.raises(TypeError, match=r"sead|options"):
        ENVS[name]().reset(**arguments)


@pytest.mark.parametrize("name", ENVS)
def test_what_inference_mode_made_works_outside_it(name):
    def steps(mode):
        with mode():
            env = ENVS[name]()
            play(env, 2)
            env = copy.deepcopy(env)
            _, data = go_on(env, env.reset(), 2)
        for part in (env, getattr(env, "base_env", env)):
            with mode():
                _, data = go_on(env, data, 1)
            part.load_state_dict(part.state_dict())
        followed = go_on(env, data, 3)[0]
        with mode():
            env.load_state_dict(env.state_dict())
        return torch.cat([followed, play(env, 3)], -1)

    assert_same_steps(steps(torch.inference_mode), steps(torch.no_grad))


class Interrupted(Dice):
    """Calls `meanwhile` in each step, its copies' too."""

    meanwhile = staticmethod(lambda: None)

    def step(self, action):
        type(self).meanwhile()
        return super().step(action)


def draw():
    return [torch.rand((), dtype=torch.float64).item(), np.random.rand(), random.random()]


@pytest.mark.parametrize("tree_in_main_thread", [True, False])
def test_what_another_thread_draws_while_a_tree_grows_never_repeats(tree_in_main_thread, monkeypatch):
    turn, drawn = threading.Barrier(2, timeout=20), []
    monkeypatch.setattr(Interrupted, "meanwhile", lambda: (turn.wait(), turn.wait()))
    trees = [with_tree(envs.GymWrapper(Interrupted())) for _ in range(2)]
    for env in trees:
        env.set_seed(0)
    generator = np.random.get_bit_generator()

    def grow():
        turn.wait()
        return [env.reset() for env in trees]

    def interrupt():
        turn.wait()
        for _ in range(4):
            turn.wait()
            drawn.extend(draw())
            assert np.random.get_bit_generator() is generator
            turn.wait()

    here, there = (grow, interrupt) if tree_in_main_thread else (interrupt, grow)
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(there)
        here()
        other.result()
    assert len(set(drawn + draw())) == 15


def test_an_env_with_its_own_generator_gives_the_same_trees_in_a_thread():
    env = with_tree(envs.SerialEnv(2, frozen_lake), depth=2)
    expected = play(env, 4)
    untouched = torch.get_rng_state()
    with ThreadPoolExecutor(1) as pool:
        assert_same_steps(pool.submit(play, env, 4).result(), expected)
        assert torch.equal(torch.get_rng_state(), untouched)
        # A thread that only waits does not keep the tree from having the global generators to itself.
        plain = play(envs.GymWrapper(Dice()), 3)["next", "observation"]
        assert torch.equal(play(with_tree(envs.GymWrapper(Dice())), 3)["next", "observation"], plain)


def test_render_shows_ale_pys_screen():
    theirs = ale(render_mode="rgb_array")
    ours = atari(2, noop_max=0, use_fire_reset=False, repeat_action_probability=0.0)
    for env in ours, theirs:
        data = env.reset()
        for action in (1, 2, 2, 3):
            one_hot = torch.nn.functional.one_hot(torch.tensor(action), 4)
            env.step(data.set("action", torch.full((2,), action) if env is ours else one_hot))
    assert isinstance(ours.render(), np.ndarray)
    np.testing.assert_array_equal(ours.render(), np.stack([theirs.render()] * 2))


def test_recorders_before_the_tree_see_the_real_steps_only(tmp_path):
    logger = CSVLogger("run", str(tmp_path), video_format="pt")
    video = VideoRecorder(logger, "video", skip=1, make_grid=False)
    steps = TensorDictRecorder(str(tmp_path / "steps"), skip=1)
    rollout = play(with_tree(atari(1, obs_type="rgb", repeat_action_probability=0.0), video, steps), 3)
    assert_leaves_come_true(rollout, "pixels")
    assert len(video.obs) == len(steps.td) == 4
    assert torch.equal(video.obs[-1].permute(1, 2, 0), rollout["next", "pixels"][0, -1])


def test_rendered_pixels_are_not_taken_for_the_observation():
    env = with_tree(atari(2, repeat_action_probability=0.0), PixelRenderTransform())
    envs.check_env_specs(env)
    rollout = play(env, 3)
    assert rollout["pixels"].shape == (2, 3, 210, 160, 3)
    assert_leaves_come_true(rollout, "ram")


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: cartpole(render_mode="rgb_array"), "observation"),
        (lambda: frozen_lake(render_mode="human", is_slippery=False), "observation"),
        (lambda: frozen_lake(from_pixels=True, is_slippery=False), "pixels"),
    ],
)
def test_an_env_that_has_rendered_is_copied(make, key, monkeypatch):
    pytest.importorskip("pygame")
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")
    monkeypatch.setitem(FrozenLakeEnv.metadata, "render_fps", 1000)
    gc.collect()  # An earlier test's env would shut this one's window when it is freed.
    env = make()
    env.reset()
    env.render()
    rollout = play(with_tree(env, depth=2), 4)
    assert_leaves_come_true(rollout, key, atol=0)
    assert TreeView(rollout["tree"]).distinct_leaves.min() > 1
    env.render()
    env.close()
