"""`AtariEnv` and `make_vec` on a GPU: the CPU's episodes, with no host synchronization of their own."""

import copy

import gymnasium
import numpy as np
import pytest
import torch

import torchrl_stm.gym  # noqa: F401
from torchrl_stm import AtariEnv
from torchrl_stm.atari.console import layout
from torchrl_stm.atari.resets import MAX_TABLE_NOOPS

pytestmark = pytest.mark.triton
TORCHRL_FILES = "common.py:", "pointwise.py:", "utils.py:"


def step_env(env, current, actions):
    stepped, current = env.step_and_maybe_reset(current.set("action", actions))
    return stepped["next"], current


def assert_equal(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0, check_device=False)


@pytest.mark.parametrize(
    ("game", "options", "allowed_syncs"),
    [
        ("Breakout", {"repeat_action_probability": 0.25}, set()),
        ("Breakout", {"obs_type": "rgb", "use_fire_reset": False, "noop_max": 0}, set()),
        ("Breakout", {"obs_type": "ram", "episodic_life": False, "frame_skip": 3}, set()),
        ("Breakout", {"noop_max": MAX_TABLE_NOOPS + 1, "stack_num": 1}, {"resets.py:_read_host_inputs"}),
        ("Krull", {}, {"resets.py:_read_host_inputs"}),  # its reset depends on the timer
        ("KungFuMaster", {}, {"resets.py:_read_host_inputs"}),  # and this one's on the RAM
    ],
)
def test_seeded_episodes_equal_the_cpu_episodes(gpu, game, options, allowed_syncs):
    options = {"num_envs": 5, "max_num_frames_per_episode": 180} | options
    reference, env = AtariEnv(game, **options), AtariEnv(game, backend="triton", **options)
    expected_current, current = reference.reset(seed=1), env.reset(seed=1)
    actions = torch.randint(reference.action_spec.n, (100, 5))
    device_actions, all_syncs, ends = actions.cuda(), set(), set()
    for step in range(len(actions)):
        expected, expected_current = step_env(reference, expected_current, actions[step])
        with gpu.record_syncs() as syncs:
            actual, current = step_env(env, current, device_actions[step])
        all_syncs.update(sync for sync in syncs if not sync.startswith(TORCHRL_FILES))
        assert_equal(actual.to_dict(), expected.to_dict())
        assert_equal(current.to_dict(), expected_current.to_dict())
        ends.update(key for key in ("terminated", "truncated") if expected[key].any())
    assert current["ram"].is_cuda and "truncated" in ends
    assert "terminated" in ends or game != "Breakout" or not reference.simulator.episodic_life
    assert_equal(env.state_dict(), reference.state_dict())
    assert_equal(env.screens(), reference.screens())
    assert all_syncs == allowed_syncs


def test_reset_launches_no_more_frames_than_a_step(gpu, monkeypatch):
    env = AtariEnv("Breakout", num_envs=4, backend="triton")
    emulator, frames = env.simulator.emulator, []
    launch = emulator.launch
    monkeypatch.setattr(
        emulator, "launch", lambda job: (launch(job), frames.append(job.commands.max().item()))
    )
    assert env.rollout(60, break_when_any_done=False)["next", "done"].any()
    assert max(frames) == env.simulator.frame_skip


def test_copied_env_continues_the_episodes(gpu):
    env = AtariEnv("Breakout", num_envs=2, backend="triton", max_num_frames_per_episode=12)
    current = env.step_mdp(env.rand_step(env.reset()))
    futures = [
        each.rollout(8, lambda td: td.set("action", td["ram"].sum(-1) % 4), auto_reset=False,
                     tensordict=current.clone(), break_when_any_done=False).to_dict()
        for each in (copy.deepcopy(env), env)
    ]  # fmt: skip
    assert_equal(*futures)


def test_crash_is_reported_by_a_later_step(gpu):
    env = AtariEnv("Pong", backend="triton")
    current, state = env.reset(), env.state_dict()
    state["states"][0, layout.RAM] = 0x02  # an opcode that jams
    state["states"].view(torch.int32)[0, layout.PC // 4] = layout.RAM
    env.load_state_dict(state)
    env.rand_step(current)
    torch.cuda.synchronize()
    with pytest.warns(RuntimeWarning, match="Pong has crashed"):
        env.rand_step(current)


def test_batches_that_cannot_fit_raise_memory_error(gpu):
    with pytest.raises(MemoryError, match=r"10,000,000 envs of Breakout need 1,865\.\d GB.*cuda:0.*num_envs"):
        AtariEnv("Breakout", num_envs=10**7, backend="triton")
    env = AtariEnv("Breakout", backend="triton")
    states = env.console_states().expand(10**7, -1)
    with pytest.raises(MemoryError, match=r"10,000,000 paths need 1,084\.\d GB.*cuda:0"):
        env.simulator.step(states, states[:, 0])


@pytest.mark.parametrize("backend", ["triton", "numba"])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_make_vec_returns_the_cpu_values_as_tensors(gpu, backend, mode):
    options = {"game": "Breakout", "autoreset_mode": mode, "episodic_life": True}
    options["max_num_frames_per_episode"] = 160
    reference = gymnasium.make_vec("torchrl_stm/Atari-v0", 3, **options)
    env = gymnasium.make_vec("torchrl_stm/Atari-v0", 3, device="cuda", backend=backend, **options)

    def assert_equal_arrays(actual, expected):
        if isinstance(expected, dict):
            for key in expected:
                assert_equal_arrays(actual[key], expected[key])
        elif expected.dtype == object:
            for row, observation in enumerate(expected):
                assert observation is None or np.array_equal(actual[row].cpu(), observation)
        else:
            assert actual.is_cuda
            assert_equal(actual, torch.from_numpy(expected))

    assert_equal_arrays(*(dict(enumerate(each.reset(seed=3))) for each in (env, reference)))
    end_count = 0
    for actions in torch.randint(4, (60, 3)):
        expected, device_actions = reference.step(actions.numpy()), actions.cuda()
        with gpu.record_syncs() as syncs:
            actual = env.step(device_actions)
        assert not syncs or mode == "Disabled" or backend == "numba"
        assert_equal_arrays(dict(enumerate(actual)), dict(enumerate(expected)))
        end_count += (expected[2] | expected[3]).sum()
        if mode == "Disabled":
            resets = (
                each.reset(options={"reset_mask": step[2] | step[3]})
                for each, step in ((env, actual), (reference, expected))
            )
            assert_equal_arrays(*(dict(enumerate(reset)) for reset in resets))
    assert end_count > 3


def test_make_returns_numpy_arrays(gpu):
    env = gymnasium.make("torchrl_stm/Atari-v0", game="Breakout", device="cuda")
    env.reset(seed=0)
    assert isinstance(env.step(1)[0], np.ndarray)
