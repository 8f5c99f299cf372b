"""A test that takes `gpu` runs on the fake CUDA device and on real hardware. `-m cuda` selects the latter."""

import pytest
import torch

from tests.devices.real_cuda import RealCuda
from tests.devices.stand_in import device_of, stand_in
from tests.devices.variants import get_cuda_marks
from torchrl_stm.atari.builds import backend, numba_console
from torchrl_stm.kernels import gpu as tree_kernels
from torchrl_stm.tree.growth import roots


def pytest_generate_tests(metafunc):
    has_variants = any(mark.args[0][0] == "gpu" for mark in metafunc.definition.iter_markers("parametrize"))
    if "gpu" in metafunc.fixturenames and not has_variants:
        metafunc.parametrize("gpu", ["cpu", pytest.param("cuda", marks=get_cuda_marks())], indirect=True)


@pytest.fixture(params=["host", "device"])
def books(request, monkeypatch):
    """Where a GPU's small trees keep their books. Large ones always keep them on the device."""
    if request.param == "device":
        monkeypatch.setattr(roots, "MOST_LEAVES_BOOKED_ON_HOST", 0)
    return request.param


@pytest.fixture
def isolated_gpu_caches(monkeypatch, tmp_path):
    """Self-checks and the crossover size are cached by device, and both variants' device is `cuda:0`."""
    pytest.importorskip("triton")
    from torchrl_stm.atari.builds import auto_console, timing, triton_console

    # Not TRITON_CACHE_DIR, which would make each test compile the kernels again.
    monkeypatch.setattr(timing, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(triton_console, "_measure_lane_crossover", lambda device: 4)  # so both kernels run
    caches = backend.triton_fault, tree_kernels._passes, auto_console.gpu_wins_from
    caches += (triton_console.get_lane_crossover,)
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


class _MissingDriver:
    def __getattr__(self, name):
        raise RuntimeError("The fake CUDA device has no driver.")


@pytest.fixture
def bare_gpu(isolated_gpu_caches, monkeypatch):
    """A fake CUDA device with no driver, so Triton is installed but cannot be used."""
    from triton.runtime import driver

    monkeypatch.setattr(driver, "_active", _MissingDriver())
    with stand_in() as mode:
        yield mode


@pytest.fixture
def fake_gpu(bare_gpu, monkeypatch):
    """A fake CUDA device on which the CPU implementations replace the Triton kernels."""

    def launch(job):
        _assert_on_one_gpu(job)
        bare_gpu.operations += ["console", "resize"][: 1 + bool(len(job.frames))]
        with torch._C.DisableTorchFunction():
            numba_console.launch(job)

    def tree_kernel(kernel, *arguments):
        _assert_on_one_gpu(arguments)
        before = len(bare_gpu.operations)
        result = kernel.reference(*arguments)
        bare_gpu.operations[before:] = [kernel.name]
        return result

    monkeypatch.setattr(tree_kernels.GpuKernel, "triton", tree_kernel)
    monkeypatch.setattr("torchrl_stm.atari.builds.triton_console.supports_lanes", lambda: True)
    _patch_console(bare_gpu, launch, monkeypatch)
    bare_gpu.exact_tolerance, bare_gpu.sum_tolerance = {"rtol": 0, "atol": 0}, {}
    return bare_gpu


@pytest.fixture
def real_gpu(isolated_gpu_caches, monkeypatch):
    """The machine's GPU with the Triton kernels. Request it through `gpu`, which adds the markers."""
    from torchrl_stm.atari.builds import triton_console

    torch.cuda.init()  # `torch.cuda.default_generators` is empty until then.
    recorder = RealCuda()
    _patch_console(recorder, triton_console.launch, monkeypatch)
    recorder.exact_tolerance = {"rtol": None, "atol": None}  # the dtype's defaults, which are 0 for integers
    recorder.sum_tolerance = {"rtol": 1e-4, "atol": 1e-4}
    yield recorder
    torch.cuda.synchronize()  # Reports an asynchronous kernel error in the test that caused it.


@pytest.fixture
def gpu(request):
    """`fake_gpu` in the `cpu` variant and `real_gpu` in the `cuda` variant.

    Attributes:
        is_fake: Whether it also has the attributes of `StandIn`.
        launches: The size of each console launch on the GPU. `auto` selects the GPU from 4 consoles.
        measure: The original `auto_console._measure`.
        record_syncs: A context manager that yields the call sites of the block's host synchronizations.
        exact_tolerance: `assert_close` options for results that only a real GPU's float rounding changes.
        sum_tolerance: `assert_close` options for long float sums, such as gradients.
    """
    return request.getfixturevalue({"cpu": "fake_gpu", "cuda": "real_gpu"}[request.param])


def _assert_on_one_gpu(arguments):
    (device,) = {device_of(each) for each in arguments if isinstance(each, torch.Tensor)}
    assert device.type == "cuda"


def _patch_console(recorder, launch, monkeypatch):
    """Records launches in `recorder.launches`, and fixes the crossover size so that they are reproducible."""
    from torchrl_stm.atari.builds import auto_console, triton_console

    def record_launch(job):
        recorder.launches.append(len(job.states))
        launch(job)

    recorder.launches, recorder.measure = [], auto_console._measure
    monkeypatch.setattr(triton_console, "launch", record_launch)
    monkeypatch.setattr(auto_console, "_measure", lambda device: 4)
