"""The emulator in Gymnasium, against Gymnasium's own vector env, its checker and wrappers, and ale-py."""

import inspect
import pickle
import threading

import ale_py
import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import vector as wrappers
from tensordict import TensorDict
from torchrl.envs import StepCounter

import torchrl_stm.gym  # noqa: F401
from tests.test_integration_docs import blocks, run
from torchrl_stm import AtariEnv
from torchrl_stm.kernels import threads

ID = "torchrl_stm/Atari-v0"
# Long steps, so that a few of them lose lives, end games and reach the cap.
EVENTFUL = {
    "game": "Breakout",
    "frameskip": 20,
    "repeat_action_probability": 0.25,
    "max_num_frames_per_episode": 610,
}


def actions(steps, count, choices=4):
    return np.random.default_rng(0).integers(choices, size=(steps, count))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("obs_type", ["grayscale", "rgb", "ram"])
def test_it_passes_gymnasiums_checker(obs_type):
    env = gymnasium.make(ID, **EVENTFUL, obs_type=obs_type, render_mode="rgb_array")
    check_env(env.unwrapped)
    assert env.metadata["render_fps"] == 3 and env.unwrapped.get_action_meanings()[1] == "FIRE"


@pytest.mark.parametrize("episodic_life", [False, True])
@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_a_batch_equals_gymnasiums_own_batch_of_single_games(mode, episodic_life):
    options = EVENTFUL | {"episodic_life": episodic_life, "render_mode": "rgb_array"}
    ours = gymnasium.make_vec(ID, 3, autoreset_mode=mode, **options)
    theirs = SyncVectorEnv([lambda: gymnasium.make(ID, **options)] * 3, autoreset_mode=mode)
    assert not isinstance(ours, SyncVectorEnv) and ours.metadata["autoreset_mode"] == mode
    assert (ours.observation_space, ours.action_space) == (theirs.observation_space, theirs.action_space)

    def both(call):
        result, expected = call(ours), call(theirs)
        assert data_equivalence(result, expected, exact=True)
        return result

    both(lambda envs: envs.reset(seed=7))
    ends = np.zeros(2, int)
    for number, row in enumerate(actions(120, 3)):
        _, _, terminated, truncated, _ = both(lambda envs, row=row: envs.step(row))
        ends += terminated.sum(), truncated.sum()
        mask = (terminated | truncated) * (mode is AutoresetMode.DISABLED) | (np.arange(3) == number - 60)
        if mask.any():
            seed = [None, 5, None] if number == 61 else None
            both(
                lambda envs, mask=mask, seed=seed: envs.reset(seed=seed, options={"reset_mask": mask.copy()})
            )
    assert ends.all() and both(lambda envs: envs.render())[0].shape == (210, 160, 3)


@pytest.mark.parametrize("maxpool", [True, False])
def test_it_plays_as_ale_pys_vector_env_does(maxpool):
    options = {"game": "phoenix", "num_envs": 2, "noop_max": 0, "use_fire_reset": False, "maxpool": maxpool}
    ours, theirs = gymnasium.make_vec(ID, **options), ale_py.AtariVectorEnv(**options)
    assert (ours.observation_space, ours.action_space) == (theirs.observation_space, theirs.action_space)
    ours.reset(seed=0), theirs.reset(seed=0)
    won = 0
    for number, row in enumerate(actions(200, 2, 8)):
        (pixels, reward, *_, info), (their_pixels, their_reward, *_, their_info) = (
            ours.step(row),
            theirs.step(row),
        )
        assert (reward == their_reward).all()
        assert all((info[key] == their_info[key]).all() for key in ("lives", "episode_frame_number"))
        assert number < 4 or np.abs(pixels.astype(int) - their_pixels).max() <= 1
        won += info["raw_reward"].sum() - reward.sum()
    assert won > 0


def test_it_takes_each_of_ale_pys_options_at_its_default():
    parameters = inspect.signature(ale_py.AtariVectorEnv).parameters.values()
    defaults = {each.name: each.default for each in parameters if each.default is not each.empty}
    results = []
    for options in defaults, {}:
        envs = gymnasium.make_vec(ID, 2, game="Gopher", **options)
        results.append([envs.reset(seed=1), *map(envs.step, actions(400, 2, 8))])
    assert data_equivalence(*results, exact=True)


def test_a_lost_life_is_not_game_over():
    env = gymnasium.make(ID, game="Breakout", frameskip=20, episodic_life=True)
    env.reset(seed=0)
    ends = []
    while len(ends) < 6:
        *_, terminated, _, info = env.step(1)
        if terminated:
            ends.append((info["lives"], info["game_over"]))
            env.reset()
    assert ends == [(4, False), (3, False), (2, False), (1, False), (0, True), (4, False)]


def test_unseeded_games_differ_and_leave_torchs_generator_alone():
    before = torch.get_rng_state()
    first, second = (gymnasium.make_vec(ID, 8, game="Pong", obs_type="ram").reset()[0] for _ in range(2))
    assert (first != second).any() and torch.equal(before, torch.get_rng_state())


def test_results_are_not_overwritten_and_a_pickle_goes_on_alike():
    envs = gymnasium.make_vec(ID, 2, **EVENTFUL)
    kept = [envs.reset(seed=0), envs.step([1, 1])]
    saved, twin = pickle.dumps(kept), pickle.loads(pickle.dumps(envs))
    for row in actions(50, 2):
        assert data_equivalence(envs.step(row), twin.step(torch.from_numpy(row)), exact=True)
    assert data_equivalence(kept, pickle.loads(saved), exact=True)


def test_a_step_makes_no_tensordict_and_takes_the_threads_that_it_is_given(monkeypatch):
    envs, seen = gymnasium.make_vec(ID, 8, **EVENTFUL, num_threads=3), []
    envs.reset(seed=0)
    count = threads.thread_count
    monkeypatch.setattr(threads, "thread_count", lambda: seen.append(count()) or seen[-1])
    monkeypatch.setattr(TensorDict, "__init__", None)
    for row in actions(40, 8):
        envs.step(row)
    assert set(seen) == {3} and count() == torch.get_num_threads() and threading.active_count() > 2


def test_the_statistics_wrapper_sums_each_games_score():
    envs = gymnasium.make_vec(ID, 3, **EVENTFUL | {"game": "Skiing"}, reward_clipping=False)
    envs = wrappers.ClipReward(wrappers.RecordEpisodeStatistics(envs), -1, 1)
    envs.reset(seed=0)
    totals, games = np.zeros(3), 0
    for row in actions(70, 3, 3):
        _, reward, *_, info = envs.step(row)
        totals += info["raw_reward"]
        if "episode" in info:
            assert (info["episode"]["r"] == totals).all() and (totals < -1000).all() and (reward == -1).all()
            totals, games = np.zeros(3), games + 1
    assert games == 2


@pytest.mark.parametrize(
    ("wrap", "shape"),
    [
        (wrappers.DictInfoToList, (210, 160, 3)),
        (wrappers.NormalizeObservation, (210, 160, 3)),
        (wrappers.NormalizeReward, (210, 160, 3)),
        (wrappers.NumpyToTorch, (210, 160, 3)),
        (wrappers.FlattenObservation, (100_800,)),
        (wrappers.GrayscaleObservation, (210, 160)),
        (lambda envs: wrappers.ResizeObservation(envs, (32, 24)), (32, 24, 3)),
        (lambda envs: wrappers.DtypeObservation(envs, np.float32), (210, 160, 3)),
        (lambda envs: wrappers.TransformAction(envs, lambda row: 3 - row), (210, 160, 3)),
    ],
)
def test_it_works_under_the_stock_vector_wrappers(wrap, shape):
    envs = wrap(gymnasium.make_vec(ID, 2, **EVENTFUL, obs_type="rgb"))
    envs.reset(seed=0)
    rows = torch.from_numpy(actions(35, 2)) if wrap is wrappers.NumpyToTorch else actions(35, 2)
    steps = [envs.step(row) for row in rows]
    assert {tuple(step[0].shape) for step in steps} == {(2, *shape)}
    assert any((step[2] | step[3]).any() for step in steps)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"frameskip": 0}, "frameskip must be"),
        ({"frame_skip": 2}, "those are frameskip"),
        ({"grayscale": False}, "obs_type='rgb'"),
        ({"img_width": 64}, "84 by 84"),
        ({"autoreset_mode": "never"}, "AutoresetMode"),
        ({"render_mode": "ansi"}, "render_mode must be"),
        ({"game": "Brekout"}, "Breakout"),
    ],
)
def test_a_bad_option_is_refused_by_name(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        gymnasium.make_vec(ID, 2, **{"game": "Pong"} | options)


def test_a_bad_call_is_refused_and_changes_nothing():
    envs, twin = (gymnasium.make_vec(ID, 2, **EVENTFUL, autoreset_mode="Disabled") for _ in range(2))
    with pytest.raises(gymnasium.error.ResetNeeded):
        envs.step([0, 0])
    envs.reset(seed=0), twin.reset(seed=0)
    for call, cause in [
        (lambda: envs.step([0]), r"shape \(2,\)"),
        (lambda: envs.step([0, 4]), "actions 0 to 3"),
        (lambda: envs.step([0.5, 1]), "integers"),
        (lambda: envs.reset(seed=[1]), "list of 2"),
        (lambda: envs.reset(seed=-1), "at least 0"),
        (lambda: envs.reset(options={"reset_mask": [0, 1]}), "2 booleans"),
        (lambda: envs.reset(options={"mask": 1}), "only option"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()
    with pytest.raises(gymnasium.error.ResetNeeded, match="reset_mask"):
        for row in actions(40, 2):
            assert data_equivalence(envs.step(row), twin.step(row), exact=True)


@pytest.mark.parametrize("count", [1, 2])
def test_register_gym_steps_as_the_env_does(count):
    name = f"Registered{count}-v0"
    AtariEnv.register_gym(
        name, game="Gopher", num_envs=count, backend="gymnasium", to_numpy=True, transform=StepCounter()
    )
    env, plain = gymnasium.make(name, disable_env_checker=True), AtariEnv("Gopher", num_envs=count)
    env.reset(seed=3)
    step = plain.reset(seed=3)
    for _ in range(20):
        observation, *_ = env.step(action := env.action_space.sample())
        step = plain.step(step.set("action", torch.tensor(action).reshape(count)))["next"]
        assert np.array_equal(observation["pixels"], step["pixels"].squeeze(0))
    assert (
        observation["pixels"] in env.observation_space["pixels"] and (observation["step_count"] == 20).all()
    )


@pytest.mark.parametrize("index", [0, 2])
def test_the_guides_snippets_pass_their_own_assertions(index):
    assert run(blocks("emulator-in-gymnasium.md", "python")[index])["info"] is not None


def test_the_guides_adapter_equals_stable_baselines_own():
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    options = EVENTFUL | {"episodic_life": True}
    ours = run(blocks("emulator-in-gymnasium.md", "python")[1])["Atari"](num_envs=2, **options)
    theirs = vec_env.DummyVecEnv([lambda: gymnasium.make(ID, **options)] * 2)
    ours.seed(4), theirs.seed(4)
    assert np.array_equal(ours.reset(), theirs.reset())
    cut = set()
    for row in actions(120, 2):
        (*arrays, infos), (*expected, their_infos) = ours.step(row), theirs.step(row)
        assert all(map(np.array_equal, arrays, expected))
        for info, own in zip(infos, their_infos, strict=True):
            keys = "TimeLimit.truncated", "terminal_observation"
            assert all(np.array_equal(info.get(key), own.get(key)) for key in keys)
            cut |= {info[keys[0]]} if keys[1] in info else set()
    assert cut == {True, False}
