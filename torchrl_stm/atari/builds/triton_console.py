"""Chooses the GPU kernel of a launch, and the consoles for each of its warps."""

import functools
from typing import Any

import torch
import triton

from torchrl_stm.atari.builds import timing
from torchrl_stm.atari.builds.launch import Launch
from torchrl_stm.atari.builds.triton_kernels import launch_with_lanes, select_device
from torchrl_stm.atari.builds.triton_lane_processor import WARP_SIZE

_MIN_LANE_ARCHITECTURE = 80  # for `redux.sync`
_WARPS_PER_MULTIPROCESSOR = 8  # as many as the lane kernel's registers allow
_MEASURED_SIZES = (8192, 4096, 2048, 1024, 256, 1)


def launch(job: Launch) -> None:
    with select_device(job):
        launch_with_lanes(job, choose_lanes(len(job.sources), job.rom.device, job.lanes))


def supports_lanes() -> bool:
    """Whether the current device can run the lane kernel."""
    if triton.knobs.runtime.interpret:
        return False
    target = triton.runtime.driver.active.get_current_target()
    return target.backend == "cuda" and target.arch >= _MIN_LANE_ARCHITECTURE


def choose_lanes(count: int, device: torch.device, requested: int | None = None) -> int:
    """The consoles for each warp of the lane kernel, or 0 for the warp kernel, on the current `device`."""
    if not supports_lanes():
        return 0
    crossover = get_lane_crossover(device)  # even if `requested`, so that the self-check measures it
    if requested is not None:
        return requested
    return _get_min_lanes(count) if count >= crossover else 0


def _get_min_lanes(count: int) -> int:
    """The fewest lanes with which all warps are resident at once. More would only add divergence."""
    driver = triton.runtime.driver.active
    warp_count = _get_multiprocessor_count(driver, driver.get_current_device()) * _WARPS_PER_MULTIPROCESSOR
    return min(WARP_SIZE, triton.cdiv(count, warp_count))


@functools.cache
def _get_multiprocessor_count(driver: Any, device_index: int) -> int:
    return driver.utils.get_device_properties(device_index)["multiprocessor_count"]


@functools.cache
def get_lane_crossover(device: torch.device) -> int:
    """The fewest consoles from which the lane kernel is faster than the warp kernel."""
    return timing.load_or_measure("lane-crossover", device, (), _measure_lane_crossover)


def _measure_lane_crossover(device: torch.device) -> int:
    crossover = 2 * _MEASURED_SIZES[0]
    for count in _MEASURED_SIZES:
        job = timing.create_job(count, device)
        lane_seconds, warp_seconds = (
            timing.measure_seconds(functools.partial(launch_with_lanes, job, lanes), device)
            for lanes in (_get_min_lanes(count), 0)
        )
        if warp_seconds < lane_seconds:
            break
        crossover = count
    return crossover
