"""Which build runs on a GPU: self-checks, fallbacks, the choice by size, and what `doctor` says of them."""

import re

import pytest
import torch
from torchrl.envs import TransformedEnv

from tests.kernels.ptx.driver import ptx_driver
from tests.training.runs import command
from torchrl_stm import AtariEnv, TreeExpansionTransform
from torchrl_stm.kernels import hashing
from torchrl_stm.kernels.gpu import GpuKernel
from torchrl_stm.tree.entry.layout import Integers

pytest.importorskip("triton")
from torchrl_stm.atari.builds import auto_console, timing, triton_console

pytestmark = pytest.mark.triton


def play(steps=6, depth=3, **options):
    base = AtariEnv("Breakout", num_envs=2, max_num_frames_per_episode=16, noop_max=2, **options)
    env = TransformedEnv(base, TreeExpansionTransform(depth, max_width=16, prune="sample"))
    env.set_seed(0)
    rollout = env.rollout(
        steps, lambda td: td.set("action", td["ram"].sum(-1) % 4), break_when_any_done=False
    )
    assert rollout["tree", "frames"].device.type == options.get("device", "cpu")
    rollout = rollout.cpu()
    for tree in rollout["tree"], rollout["next", "tree"]:  # devices differ in which old steps they forget
        tree["integers"][..., Integers.SIMULATOR_STEPS] = 0
    return rollout


def assert_same(rollout, expected, rtol=0, atol=0):
    torch.testing.assert_close(rollout.to_dict(), expected.to_dict(), rtol=rtol, atol=atol)


@pytest.mark.parametrize("backend", ["auto", "numba"])
def test_with_triton_unusable_everything_falls_back_with_a_warning(bare_gpu, books, backend):
    with pytest.warns(RuntimeWarning, match="failed its self-check") as warned:
        assert_same(play(device="cuda", backend=backend), play())
    messages = " ".join(str(warning.message) for warning in warned)
    assert re.search("hash_words runs without Triton.*Error: ", messages)
    assert ("The emulator runs on the CPU" in messages) == (backend == "auto")


def test_with_triton_unusable_asking_for_it_is_an_error(bare_gpu):
    with pytest.raises(ValueError, match=r"backend='triton' failed its self-check on cuda:0.*Error: "):
        AtariEnv("Breakout", backend="triton")


@pytest.mark.filterwarnings("ignore:.*self-check")
@pytest.mark.parametrize("backend", ["auto", "numba"])
def test_with_triton_unusable_doctor_fails(bare_gpu, backend, capsys):
    with pytest.raises(SystemExit, match="1"):
        command("doctor", "--backend", backend)
    assert len(re.findall(r"^triton +FAILED on .*Error: ", capsys.readouterr().out, re.MULTILINE)) == 6


def test_kernels_that_give_wrong_results_are_not_used(gpu, books, monkeypatch):
    launch, run_kernel = triton_console.launch, GpuKernel.triton
    monkeypatch.setattr(triton_console, "launch", lambda job: (launch(job), job.states[-1, 200].add_(1)))
    monkeypatch.setattr(GpuKernel, "triton", lambda kernel, *given: run_kernel(kernel, *given).flip(0))
    with pytest.warns(RuntimeWarning, match="runs on the CPU.*states differ"):
        assert AtariEnv("Breakout", device="cuda").backend == "numba"
    rows = torch.arange(12).view(4, 3)
    with pytest.warns(RuntimeWarning, match="hash_words.*its result is wrong"):
        assert hashing.hash_rows(rows.cuda()).cpu().equal(hashing.hash_rows(rows))


@pytest.mark.parametrize("lanes", [0, 8], ids=["warp", "lane"])
def test_self_check_detects_a_fault_in_either_kernel(fake_gpu, monkeypatch, lanes):
    launch = triton_console.launch
    monkeypatch.setattr(
        triton_console, "launch", lambda job: (launch(job), job.states[-1, 200].add_(job.lanes == lanes))
    )
    with pytest.raises(ValueError, match=r"failed its self-check.*states differ"):
        AtariEnv("Breakout", backend="triton")


@pytest.mark.parametrize("obs_type", ["grayscale", "rgb"])
def test_auto_chooses_by_size_and_the_trajectory_does_not_depend_on_it(gpu, books, obs_type):
    expected = play(obs_type=obs_type)
    assert_same(play(obs_type=obs_type, device="cuda", backend="triton"), expected, **gpu.exact_tolerance)
    every_launch = gpu.launches[2:]  # after the self-check
    gpu.launches.clear()
    assert_same(play(obs_type=obs_type, device="cuda"), expected, **gpu.exact_tolerance)
    assert min(every_launch) < 4 <= max(every_launch)
    assert gpu.launches == [size for size in every_launch if size >= 4]
    if gpu.is_fake:
        assert not gpu.unordered_sums


@pytest.mark.parametrize(("gpu_seconds", "expected"), [(0.5, 1), (37.5, 38), (1e9, auto_console.NEVER)])
def test_the_measurement_finds_where_the_gpu_wins_and_is_kept_on_disk(
    gpu, monkeypatch, gpu_seconds, expected
):
    sizes = []

    def seconds(work, device):
        sizes.append(len(work.args[0].states))
        return gpu_seconds if work.func is triton_console.launch else sizes[-1]

    monkeypatch.setattr(auto_console, "_measure", gpu.measure)
    monkeypatch.setattr(timing, "measure_seconds", seconds)
    measure, device = auto_console.gpu_wins_from.__wrapped__, torch.device("cuda:0")
    assert measure(device, 1) == expected and max(sizes) < 4 * expected
    sizes.clear()
    assert measure(device, 1) == expected and not sizes
    assert measure(device, 2) == expected and sizes


@pytest.mark.compiled
def test_an_env_and_its_trees_on_the_compiled_kernels(bare_gpu, books):
    with ptx_driver() as driver:
        assert_same(play(2, depth=2, device="cuda", backend="triton"), play(2, depth=2))
    assert {f"{name}_kernel" for name in ("warp", "lane", "overwrite", "shrink", "hash")} <= set(
        driver.instructions
    )
    assert ("compact_kernel" in driver.instructions) == (books == "device")


@pytest.mark.parametrize("is_broken", [False, True])
def test_the_benchmark_prints_one_table(gpu, monkeypatch, capsys, is_broken):
    launch = triton_console.launch
    monkeypatch.setattr(auto_console, "SIZES", (1, 16))
    monkeypatch.setattr("torchrl_stm.training.atari.gpu_table._DEPTH", 8)
    if is_broken:  # only beyond the sizes of the self-check
        monkeypatch.setattr(triton_console, "launch", lambda job: (launch(job), job.frames[15:].add_(1)))
        with pytest.raises(SystemExit, match="1"):
            command("doctor", "--benchmark")
    else:
        command("doctor", "--benchmark")
    report = capsys.readouterr().out
    assert re.search("^lane kernel +from 4 consoles", report, re.MULTILINE)
    assert re.search("^launches +on the GPU from 4 consoles", report, re.MULTILINE)
    rows = [line.split(" | ") for line in report.splitlines() if line.startswith("| ")][1:]
    assert [row[2] == "equal" for row in rows] == [True, not is_broken, *[True] * 5, not is_broken]
    assert rows[-1][0] == "| rolling tree" and gpu.launches[-1] > 16
    assert all(float(row[3]) > 0 and float(row[4]) > 0 for row in [*rows[:2], rows[-1]])


def test_the_benchmark_needs_a_gpu(capsys):
    with pytest.raises(SystemExit, match="2"):
        command("doctor", "--benchmark", "--device", "cpu")
    assert "--benchmark compares a GPU with the CPU" in capsys.readouterr().err
