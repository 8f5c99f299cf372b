"""The Triton build against the CPU build: as compiled PTX, and on a GPU where there is one."""

import functools
import inspect
import os
import re

import pytest
import torch

from tests.kernels.ptx.driver import KernelFaultError, ptx_driver
from tests.kernels.triton_support import TARGETS, compile_console, run_interpreted
from torchrl_stm import AtariEnv
from torchrl_stm.atari.builds.emulator import Emulator, hold
from torchrl_stm.atari.builds.self_check import compare_builds
from torchrl_stm.atari.console import layout as at
from torchrl_stm.atari.game.cartridges import CARTRIDGE_TYPES
from torchrl_stm.atari.game.catalogue import load_game
from torchrl_stm.atari.game.games import PAPER_GAMES, games

pytest.importorskip("triton")
from torchrl_stm.atari.builds import timing, triton_console, triton_kernels

pytestmark = pytest.mark.triton
each_kernel = pytest.mark.parametrize("lanes", [0, 32], ids=["warp", "lane"])

OTHER_CARTRIDGES = ["Crossbow", "ElevatorAction", "Klax", "Jamesbond", "Robotank", "Pitfall2"]
COMPILED_GAMES = games() if os.environ.get("ALL_GAMES") else [*PAPER_GAMES, *OTHER_CARTRIDGES]
STRETCH = 24  # instructions


def create_emulator(name, obs_type, device, lanes):
    emulator = Emulator(name, obs_type, "triton", device)
    emulator.launch = functools.partial(triton_kernels.launch_with_lanes, lanes=lanes)
    return emulator


def in_play(emulator, count=1):
    start = emulator.game.first_start()
    states, screens = (
        emulator.tensor(start.row).repeat(count, 1),
        emulator.screen_from(start.screen).repeat(count, 1, 1, 1),
    )
    for actions in torch.randint(18, (8, count), generator=torch.Generator().manual_seed(0)):
        states = emulator.advance(states, hold(actions, 10), screens).states
    return states, screens


def mid_frame_states(emulator, spread):
    """Starts of stretches: some spread over a frame, its last, and the first in which each part changes."""
    states, screens = in_play(emulator)
    walk = [(states, screens.clone())]
    while len(walk) == 1 or states[0, at.MID_FRAME]:
        states = emulator.advance(states, hold(torch.tensor([11]), 1), screens, limit=STRETCH).states
        walk.append((states, screens.clone()))
    states, screens = map(torch.cat, zip(*walk, strict=True))
    chosen = set(torch.linspace(0, len(walk) - 2, spread).long().tolist())
    parts = states[:, at.PAGES : at.A], states[:, at.CARTRIDGE_RAM : at.PC], states[:, at.PC + 1, None] & 0x20
    for part in *parts, states[:, at.COLLISIONS : at.VARIABLES]:
        chosen |= set((part[1:] != part[:-1]).any(1).nonzero()[:1, 0].tolist())
    return states[sorted(chosen)], screens[sorted(chosen)]


def check_stretches(names, spread, device, lanes):
    for name in names:
        cpu = Emulator(name, "rgb")
        states, screens = mid_frame_states(cpu, spread)
        commands = hold(torch.full((len(states),), 11), 1)
        emulator = create_emulator(name, "rgb", device, lanes)
        assert compare_builds(cpu, emulator, states, commands, screens, limit=STRETCH) is None


def difference_in_frames(name, count, frames, device, lanes, obs_type="grayscale", **options):
    cpu = Emulator(name, obs_type)
    states, screens = in_play(cpu, count)
    screens = screens if options.get("keep_screens", True) else screens[:1]
    commands = hold((torch.arange(count) + 11) % 18, frames)
    assert not torch.equal(cpu.advance(states, commands, screens.clone(), **options).states, states)
    emulator = create_emulator(name, obs_type, device, lanes)
    return compare_builds(cpu, emulator, states, commands, screens, **options)


@pytest.fixture
def ptx():
    with ptx_driver() as driver:
        yield driver


def test_the_games_cover_every_cartridge_type():
    assert {load_game(name).hardware.cartridge for name in [*PAPER_GAMES, *OTHER_CARTRIDGES]} == set(
        CARTRIDGE_TYPES
    )


@pytest.mark.compiled
@pytest.mark.parametrize("name", COMPILED_GAMES)
def test_compiled_steps_and_their_observations_equal_the_cpu_build(ptx, name):
    assert difference_in_frames(name, 2, 4, "cpu", 0, keep_screens=False, stop_at_lost_life=True) is None
    assert difference_in_frames(name, 1, 3, "cpu", 0, "rgb") is None  # an odd number swaps the buffers
    assert set(ptx.instructions) == {"warp_kernel", "shrink_kernel"}


@pytest.mark.compiled
@pytest.mark.parametrize("name", COMPILED_GAMES)
def test_lane_kernel_with_divergent_lanes_equals_the_cpu_build(ptx, name):
    """The consoles of a warp differ in state, in frame count, and in whether they start inside a frame."""
    cpu, count = Emulator(name, "rgb"), 11
    states, screens = in_play(cpu, count)
    states[:2] = cpu.advance(states[:2], hold(torch.tensor([0, 1]), 1), screens[:2], limit=2000).states
    commands = hold(torch.arange(count), (torch.arange(count) + 2) % 5)
    assert compare_builds(cpu, create_emulator(name, "rgb", "cpu", 8), states, commands, screens) is None
    profile = [row for row in ptx.get_profile("lane_kernel") if "run_processor" in row.function]
    assert len({row.active_lanes / row.issues for row in profile}) > count, "the lanes did not diverge"


@pytest.mark.compiled
@pytest.mark.parametrize("name", ["Krull", "Jamesbond", "Pitfall2"])
def test_lane_kernel_stops_at_the_instruction_limit_inside_a_basic_block(ptx, name):
    check_stretches([name], 32, "cpu", 32)


@pytest.mark.compiled
def test_lane_kernel_shares_instructions_between_consoles(ptx):
    assert difference_in_frames("Breakout", 1, 4, "cpu", 32) is None
    single = ptx.instructions.pop("lane_kernel")
    assert difference_in_frames("Breakout", 32, 4, "cpu", 32) is None
    assert ptx.instructions["lane_kernel"] < 3 * single


@pytest.mark.parametrize(
    ("target", "count", "expected"),
    [
        (("cuda", 75, 32), 10**5, 0),
        (("hip", "gfx942", 64), 10**5, 0),
        (("cuda", 80, 32), 10**5, 32),
        (("cuda", 90, 32), 33, 5),
        (("cuda", 90, 32), 15, 0),
    ],
)
def test_lanes_are_chosen_by_target_and_batch_size(ptx, monkeypatch, target, count, expected):
    from triton.backends.compiler import GPUTarget

    monkeypatch.setattr(ptx, "get_current_target", lambda: GPUTarget(*target))
    monkeypatch.setattr(triton_console, "get_lane_crossover", lambda device: 16)
    assert triton_console.choose_lanes(count, torch.device("cuda")) == expected


@pytest.mark.parametrize(("lane_seconds", "expected"), [(0.5, 1), (1500, 2048), (10**6, 16384)])
def test_lane_crossover_is_the_size_from_which_the_lane_kernel_is_faster(
    ptx, monkeypatch, lane_seconds, expected
):
    """Here the warp kernel takes one second for each console, and the lane kernel a constant time."""
    monkeypatch.setattr(timing, "create_job", lambda count, device: count)
    monkeypatch.setattr(
        timing, "measure_seconds", lambda work, _: lane_seconds if work.args[1] else work.args[0]
    )
    assert triton_console._measure_lane_crossover(torch.device("cuda")) == expected


@pytest.mark.compiled
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Pong", {"pool": False}),  # paddles
        ("Gopher", {"obs_type": "ram"}),
        ("KingKong", {"limit": 3000}),  # a tall screen, and frames cut short, so that the step is tried twice
    ],
)
@each_kernel
def test_compiled_steps_of_other_kinds_equal_the_cpu_build(ptx, lanes, name, options):
    assert difference_in_frames(name, 2, 4, "cpu", lanes, **options) is None


@pytest.mark.compiled
@pytest.mark.parametrize(("obs_type", "drawn"), [("grayscale", 2), ("grayscale", 0), ("rgb", 1), ("ram", 3)])
@each_kernel
def test_a_compiled_rollout_is_one_launch_and_equals_single_steps_of_the_cpu_build(
    ptx, lanes, obs_type, drawn
):
    env = AtariEnv("Breakout", obs_type=obs_type, frame_skip=2, noop_max=0)
    env.reset()
    cpu, walk, actions = env.simulator, [env.console_states()], torch.tensor([[2, 3, 0], [0, 0, 0]])
    while not (step := cpu.step(walk[-1], actions[1, :1])).terminated:
        walk.append(step.states)
    states = torch.cat([walk[0], walk[-2]])  # The second loses its life in its second step.
    gpu = cpu.moved("triton", torch.device("cpu"), "cpu")
    launches = []
    gpu.emulator.launch = lambda job: launches.append(triton_kernels.launch_with_lanes(job, lanes))
    rollout, emulated = gpu.rollout(states, actions, drawn)
    assert len(launches) == 1 and (emulated > 0).tolist() == [True] * 5 + [False]
    assert rollout.terminated.tolist() == [False] * 4 + [True, False]
    for path, length in enumerate([3, 2]):
        state = states[path : path + 1]
        for time in range(length):
            state, frame, *_ = cpu.step(state, actions[path, time : time + 1])
            assert torch.equal(rollout.states[3 * path + time], state[0])
            assert time < 3 - drawn or torch.equal(rollout.frame[(path + 1) * drawn + time - 3], frame[0])


@pytest.mark.compiled
@pytest.mark.parametrize("which", [0, 1], ids=["before", "after"])
def test_a_console_without_one_of_the_barriers_round_a_store_is_caught(ptx, which):
    from torchrl_stm.atari.builds.triton_primitives import store

    lines, first = inspect.getsourcelines(store.fn)
    number = [first + index for index, line in enumerate(lines) if "debug_barrier" in line][which]
    ptx.edit = lambda text: re.sub(rf"(// triton_primitives\.py:{number}:.*\n)\s*bar\.sync.*", r"\1", text)
    with pytest.raises(KernelFaultError, match="a race between threads"):
        difference_in_frames("Breakout", 1, 1, "cpu", 0)


@pytest.mark.compiled
def test_a_console_with_a_wrong_constant_is_caught(ptx):
    ptx.edit = lambda text: text.replace(f", {0x01010101};", f", {0x01010100};")  # in `paint`
    assert re.search("frames differ", difference_in_frames("Breakout", 1, 1, "cpu", 0))


def interpret_a_stretch():
    cpu = Emulator("Breakout", "rgb")
    states, screens = (part[1:2] for part in mid_frame_states(cpu, 3))
    commands = hold(torch.tensor([11]), 1)
    assert (
        compare_builds(cpu, Emulator("Breakout", "rgb", "triton"), states, commands, screens, limit=8) is None
    )


def test_the_console_can_be_debugged_in_tritons_interpreter():
    run_interpreted(interpret_a_stretch)


@pytest.mark.parametrize("target", TARGETS[1:], ids=lambda target: str(target[1]))  # the first is run above
def test_the_kernels_compile(target):
    for kernel in compile_console(target).values():
        assert kernel.asm["cubin" if target[0] == "cuda" else "hsaco"].startswith(b"\x7fELF")


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", games())
@each_kernel
def test_the_gpu_equals_the_cpu_build(name, lanes):
    if lanes and not triton_console.supports_lanes():
        pytest.skip("needs a GPU of sm_80 or newer")
    check_stretches([name], 100, "cuda", lanes)
    assert difference_in_frames(name, 36, 40, "cuda", lanes) is None
    assert (
        difference_in_frames(name, 36, 4, "cuda", lanes, keep_screens=False, stop_at_lost_life=True) is None
    )
