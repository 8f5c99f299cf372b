import copy
import io
import pickle

import ale_py
import cv2
import gymnasium
import numpy as np
import pytest
import torch
from tensordict import TensorDict
from torchrl.envs import SerialEnv
from torchrl.envs.utils import check_env_specs

from torchrl_stm import AtariEnv
from torchrl_stm.atari import episodes
from torchrl_stm.atari.builds.lockstep import random_actions
from torchrl_stm.atari.console import layout, machine
from torchrl_stm.atari.game.catalogue import load_game, open_ale
from torchrl_stm.kernels import arrays

PLAIN = {"noop_max": 0, "use_fire_reset": False, "episodic_life": False, "reward_clipping": False}


def step(env, actions):
    return env.step(
        TensorDict(action=torch.as_tensor(actions).expand(env.batch_size), batch_size=env.batch_size)
    )["next"]


def reset(env, flags):
    return env.reset(TensorDict(_reset=torch.as_tensor(flags).view(-1, 1), batch_size=env.batch_size))


def play(env, steps):
    """Every env takes the same fixed actions, with resets. Returns all that was observed."""
    seen = []
    for action in random_actions(0, range(len(env.action_names)), steps):
        seen.append(step(env, action))
        if seen[-1]["done"].any():
            reset(env, seen[-1]["done"])
    return torch.stack(seen, 1)


def reset_ale(name):
    ale = open_ale(name)
    ale.reset_game()
    return ale


@pytest.mark.parametrize(
    ("obs_type", "shape"), [("grayscale", (3, 4, 84, 84)), ("rgb", (3, 210, 160, 3)), ("ram", None)]
)
def test_specs(obs_type, shape):
    env = AtariEnv("Breakout", num_envs=3, obs_type=obs_type)
    check_env_specs(env)
    first = env.reset()
    assert (first["pixels"].shape if "pixels" in first else None) == shape
    assert (first["ram"].shape, first["ram"].dtype) == ((3, 128), torch.uint8)
    assert env.action_names == ("NOOP", "FIRE", "RIGHT", "LEFT")


@pytest.mark.parametrize(
    ("name", "frame_skip"),
    [
        ("Asteroids", 4),
        ("Breakout", 4),
        ("Qbert", 4),
        ("Carnival", 3),
        ("KingKong", 2),
        ("VideoCheckers", 4),
        ("Pong", 1),
    ],
)
def test_the_stack_is_within_one_level_of_gymnasiums(name, frame_skip):
    gymnasium.register_envs(ale_py)
    theirs = gymnasium.make(f"ALE/{name}-v5", frameskip=1, repeat_action_probability=0.0)
    theirs = gymnasium.wrappers.AtariPreprocessing(theirs, noop_max=0, frame_skip=frame_skip)
    theirs = gymnasium.wrappers.FrameStackObservation(theirs, 4)
    env = AtariEnv(name, frame_skip=frame_skip, **PLAIN)
    assert np.abs(env.reset()["pixels"][0].numpy().astype(int) - theirs.reset()[0]).max() <= 1
    for action in random_actions(0, range(theirs.action_space.n), 150):
        ours = step(env, action)[0]
        stack, reward, over, _, info = theirs.step(action)
        assert (ours["reward"], ours["terminated"], ours["lives"]) == (reward, over, info["lives"])
        if over:  # Gymnasium leaves an old picture in the last observation of a game
            break
        assert np.abs(ours["pixels"].numpy().astype(int) - stack).max() <= 1


@pytest.mark.parametrize("name", ["Breakout", "Kaboom"])
def test_whole_games_equal_ale_pys_to_the_last_picture(name):
    env, ale = AtariEnv(name, **PLAIN), reset_ale(name)
    actions, games_ended = ale.getMinimalActionSet(), 0
    assert np.array_equal(env.reset()["ram"][0], ale.getRAM())
    for action in np.random.default_rng(0).integers(4, size=500).tolist():
        ours, reward = step(env, action)[0], 0
        for _ in range(4):
            if not ale.game_over():
                previous = ale.getScreenGrayscale()
                reward += ale.act(actions[action])
        frame = cv2.resize(
            np.maximum(previous, ale.getScreenGrayscale()), (84, 84), interpolation=cv2.INTER_AREA
        )
        assert np.abs(ours["pixels"][-1].numpy().astype(int) - frame).max() <= 1
        assert np.array_equal(ours["ram"], ale.getRAM())
        assert (ours["raw_reward"], ours["terminated"]) == (reward, ale.game_over())
        if ale.game_over():
            games_ended += 1
            ale.reset_game()
            assert np.array_equal(env.reset()["ram"][0], ale.getRAM())
    assert games_ended >= 2


@pytest.mark.parametrize("obs_type", ["grayscale", "rgb", "ram"])
def test_colour_screens_and_the_full_action_set(obs_type):
    env, ale = AtariEnv("Phoenix", obs_type=obs_type, full_action_space=True, **PLAIN), reset_ale("Phoenix")
    env.reset()
    assert np.array_equal(env.screens()[0], ale.getScreenRGB())
    for action in range(18):
        ours = step(env, action)
        for _ in range(4):
            ale.act(action)
        assert np.array_equal(env.screens()[0], ale.getScreenRGB())
        assert obs_type != "rgb" or np.array_equal(ours["pixels"][0], ale.getScreenRGB())


def test_mode_and_difficulty():
    ale = open_ale("Breakout")
    ale.setMode(8)
    ale.setDifficulty(1)
    ale.reset_game()
    env = AtariEnv("Breakout", obs_type="rgb", frame_skip=1, mode=8, difficulty=1, **PLAIN)
    env.reset()
    ale.act(1)
    assert np.array_equal(step(env, 1)["pixels"][0], ale.getScreenRGB())


def test_a_lost_life_terminates_and_the_game_goes_on():
    env = AtariEnv("Breakout", noop_max=0)
    env.reset()
    lives, score = [], 0
    while not lives or lives[-1]:
        after = step(env, 2)  # never FIRE, so only the reset can serve the ball
        score += after["raw_reward"].item()
        if after["terminated"]:
            lives.append(after["lives"].item())
            assert env.reset()["lives"] == (lives[-1] or 5)
    assert lives == [4, 3, 2, 1, 0]
    assert score == int(f"{after['ram'][0, 77]:x}")


def test_a_games_raw_rewards_sum_to_its_score_across_lost_lives():
    env = AtariEnv("Centipede", noop_max=0, frame_skip=60, obs_type="ram")  # it scores during resets
    first = env.reset()[0]
    seen = play(env, 150)[0]
    last = int((seen["terminated"] & (seen["lives"] == 0)).nonzero()[0, 0])
    assert seen["terminated"][:last].any()
    shown = [int(ram[0x74:0x77].numpy().tobytes().hex()) for ram in (first["ram"], seen["ram"][last])]
    assert seen["raw_reward"][: last + 1].sum() == shown[1] - shown[0]
    assert seen["raw_reward"].max() > 1 and set(seen["reward"].flatten().tolist()) == {0, 1}


def test_truncation_comes_at_the_exact_frame():
    env, ale = AtariEnv("Pong", max_num_frames_per_episode=10, **PLAIN), reset_ale("Pong")
    env.reset()
    seen = [step(env, 0) for _ in range(3)]
    assert [(bool(s["truncated"]), bool(s["terminated"])) for s in seen] == [(False, False)] * 2 + [
        (True, False)
    ]
    for _ in range(10):
        ale.act(0)
    assert np.array_equal(seen[-1]["ram"][0], ale.getRAM())


def test_no_ops_cover_one_to_the_maximum():
    ale, expected = reset_ale("Pong"), set()
    for _ in range(5):
        ale.act(0)
        expected.add(ale.getRAM().tobytes())
    env = AtariEnv("Pong", num_envs=64, noop_max=5, use_fire_reset=False)
    env.set_seed(0)
    assert {ram.numpy().tobytes() for ram in env.reset()["ram"]} == expected


def test_sticky_actions_follow_ale_pys_rule_frame_by_frame():
    ale, outcomes = reset_ale("Breakout"), []
    start = ale.cloneState()
    for delay in range(5):
        ale.restoreState(start)
        for frame in range(4):
            ale.act(ale_py.Action.NOOP if frame < delay else ale_py.Action.LEFT)
        outcomes.append(load_game("Breakout").import_state(ale.cloneState()).tobytes())
    env = AtariEnv("Breakout", num_envs=1000, obs_type="ram", repeat_action_probability=0.5, **PLAIN)
    env.set_seed(0)
    env.reset()
    step(env, 3)
    delays = torch.tensor([outcomes.index(row.numpy().tobytes()) for row in env.console_states()])
    assert (delays.bincount() / 1000).tolist() == pytest.approx(
        [1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 16], abs=0.035
    )
    # What stays in the next step is the action that was really applied.
    step(env, 0)
    held = env.state_dict()["replay_commands"][:, machine.EARLIER_ACTION]
    assert torch.equal(held, torch.where(delays < 4, ale_py.Action.LEFT.value, 0).int())


def test_always_sticky_never_moves():
    stuck, idle = (AtariEnv("Pong", repeat_action_probability=p, **PLAIN) for p in (1, 0))
    stuck.reset(), idle.reset()
    for _ in range(5):
        assert torch.equal(step(stuck, 2)["ram"], step(idle, 0)["ram"])


@pytest.mark.parametrize("name", ["Breakout", "Kaboom"])
def test_a_seed_repeats_a_rollout_whatever_came_before_and_however_many_envs_and_threads(name):
    def run(env, seed):
        env.set_seed(seed)
        env.reset()
        return play(env, 120)

    small, large = (AtariEnv(name, num_envs=count, repeat_action_probability=0.25) for count in (2, 3))
    first = run(small, 1)
    assert not torch.equal(first["ram"][0], first["ram"][1])
    assert not torch.equal(run(small, 2)["ram"], first["ram"])
    assert (run(small, 1) == first).all()
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        assert (run(large, 1)[:2] == first).all()
    finally:
        torch.set_num_threads(threads)


def test_a_partial_reset_or_step_leaves_the_other_envs_alone():
    env = AtariEnv("Asteroids", num_envs=3, repeat_action_probability=0.25, episodic_life=False)
    env.reset()
    play(env, 20)
    before = env.state_dict()
    reset(env, [False, True, False])
    env.step(
        TensorDict(
            action=torch.ones(3).long(), _step=torch.tensor([False, True, False]), batch_size=[3]
        ).update(env.observe())
    )
    after = env.state_dict()
    assert all(torch.equal(after[key][::2], value[::2]) for key, value in before.items() if value.dim())
    assert after["game_frames"].tolist() == [80, 4, 80]


def through_state_dict(env):
    file = io.BytesIO()
    torch.save(env.state_dict(), file)
    other = AtariEnv("Kaboom", num_envs=2, repeat_action_probability=0.25)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return other


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        lambda env: pickle.loads(pickle.dumps(env)),
        through_state_dict,
        lambda env: copy.deepcopy(env).to("cpu"),
    ],
)
def test_a_copy_made_mid_game_goes_on_alike(duplicate):
    env = AtariEnv("Kaboom", num_envs=2, repeat_action_probability=0.25)
    env.set_seed(0)
    env.reset()
    play(env, 30)
    other = duplicate(env)
    assert (other.observe() == env.observe()).all()
    expected = play(env, 250)
    assert expected["terminated"].any()
    assert (play(other, 250) == expected).all()


def test_inside_a_serial_env_made_by_a_lambda():
    batch = SerialEnv(2, lambda: AtariEnv("Pong", **PLAIN))
    assert np.array_equal(batch.reset()["ram"], np.tile(reset_ale("Pong").getRAM(), (2, 1, 1)))


def test_a_crashed_game_is_reported():
    env = AtariEnv("Pong")
    env.reset()
    state = env.state_dict()
    state["states"][0, layout.RAM] = 0x02  # an opcode that jams
    state["states"].view(torch.int32)[0, layout.PC // 4] = layout.RAM
    env.load_state_dict(state)
    with pytest.warns(RuntimeWarning, match="Pong has crashed"):
        step(env, 0)


def test_a_pickle_holds_no_rom():
    image = load_game("Pong").hardware.image[:64]
    pickled = pickle.dumps(AtariEnv("Pong"))
    assert image not in pickled and np.frombuffer(image, np.uint8).astype(np.int32).tobytes() not in pickled


@pytest.mark.parametrize("obs_type", ["grayscale", "rgb", "ram"])
def test_the_simulator_predicts_the_env_and_changes_nothing(obs_type):
    env = AtariEnv("Breakout", num_envs=2, obs_type=obs_type)
    env.set_seed(0)
    env.reset()
    deaths = 0
    for actions in torch.randint(4, (60, 2), generator=torch.Generator().manual_seed(0)):
        predicted = env.simulator.step(env.console_states(), actions)
        real = step(env, actions)
        observation = real[env.simulator.observation_key]
        alive = ~predicted.terminated
        assert torch.equal(
            predicted.frame[alive], (observation[:, -1] if obs_type == "grayscale" else observation)[alive]
        )
        assert torch.equal(predicted.states, env.console_states())
        assert torch.equal(predicted.reward, real["reward"][:, 0])
        assert torch.equal(predicted.terminated, real["terminated"][:, 0])
        if real["done"].any():
            deaths += 1
            reset(env, real["done"])
    assert deaths


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_envs": 0}, "num_envs"),
        ({"num_envs": 2.5}, "num_envs"),
        ({"frame_skip": (2, 5)}, "frame_skip"),
        ({"stack_num": 0}, "stack_num"),
        ({"noop_max": -1}, "noop_max"),
        ({"max_num_frames_per_episode": 0}, "max_num_frames_per_episode"),
        ({"obs_type": "grey"}, "obs_type"),
        ({"repeat_action_probability": float("nan")}, "repeat_action_probability"),
        ({"mode": 3}, r"no mode 3; it has \[0, 4, 8"),
        ({"difficulty": 2}, r"no difficulty 2; it has \[0, 1\]"),
        ({"terminal_reward": float("nan")}, "terminal_reward must be"),
        ({"backend": "cuda"}, "backend must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        AtariEnv("Breakout", **options)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ([0, 4], "0 to 3, but got 4"),
        ([-1, 0], "got -1"),
        ([0.0, 1.0], "integers"),
        ([[0, 1, 0, 0]] * 2, "one index"),
    ],
)
def test_a_bad_action_changes_nothing(action, message):
    env = AtariEnv("Breakout", num_envs=2, repeat_action_probability=0.25)
    env.reset()
    before = env.state_dict()
    with pytest.raises((ValueError, TypeError), match=message):
        env.step(TensorDict(action=torch.tensor(action), batch_size=[2]))
    assert all(torch.equal(value, before[key]) for key, value in env.state_dict().items())


def test_a_state_that_does_not_fit_is_refused():
    env = AtariEnv("Breakout")
    for state, message in [
        (AtariEnv("Pong").state_dict(), "not running Breakout"),
        (AtariEnv("Breakout", num_envs=2).state_dict(), "num_envs"),
        (env.state_dict() | {"format": torch.tensor(2)}, "newer release"),
    ]:
        with pytest.raises(ValueError, match=message):
            env.load_state_dict(state)


def test_the_terminal_reward_reaches_the_learner_and_the_simulator_but_not_the_score():
    envs = [
        AtariEnv("Breakout", terminal_reward=value, max_num_frames_per_episode=250) for value in (0, -2.5)
    ]
    for env in envs:
        env.set_seed(0)
        env.reset()
    plain, punished = (play(env, 130) for env in envs)
    assert plain["terminated"].any() and (plain["truncated"] & ~plain["terminated"]).any()
    assert torch.equal(punished["reward"], plain["reward"] - 2.5 * plain["terminated"])
    assert torch.equal(punished["raw_reward"], plain["raw_reward"])

    states, rewards = envs[1].console_states(), []
    for _ in range(60):
        states, _, reward, terminated = envs[1].simulator.step(states, torch.tensor([1]))
        rewards += reward[terminated].tolist()
    assert set(rewards) == {-2.5}


@pytest.mark.parametrize("options", [{}, {"stack_num": 1}, {"obs_type": "ram"}])
def test_a_devices_bookkeeping_equals_the_compiled_one(options, monkeypatch):
    def play():
        rules = {"frame_skip": 20, "repeat_action_probability": 0.9, "max_num_frames_per_episode": 1310}
        env, steps = AtariEnv("Phoenix", num_envs=3, **rules, **options), []
        torch.manual_seed(0)
        step = env.reset(seed=0)
        for number in range(120):
            step = env.rand_action(step.exclude("_step"))
            if number % 3 == 0:
                step["_step"] = torch.arange(3) != number % 2
            taken, step = env.step_and_maybe_reset(step)
            steps.append(taken["next"].to_dict() | env.state_dict())
        return steps

    compiled = play()
    monkeypatch.setattr(arrays, "is_on_host", lambda tensor: False)
    monkeypatch.setattr(episodes, "numba_books", None)
    torch.testing.assert_close(play(), compiled, rtol=0, atol=0)
    assert all(any(step[key].any() for step in compiled) for key in ("reward", "terminated", "truncated"))
