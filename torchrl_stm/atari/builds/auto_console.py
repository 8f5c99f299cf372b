"""Consoles that live on a GPU, with each launch run by whichever build is faster for its size.

A GPU runs one console far more slowly than a CPU does, and thousands in about the same time. The builds
give the same bytes, so the choice changes nothing but speed.
"""

import functools
import math
import os
from typing import Any

import torch
from llvmlite.binding import get_host_cpu_name

from torchrl_stm.atari.builds import numba_console, timing, triton_console
from torchrl_stm.atari.builds.digest import source_digest
from torchrl_stm.atari.builds.launch import Launch
from torchrl_stm.kernels.threads import thread_count

SIZES = (1, 4, 16, 64, 256, 1024, 4096)
NEVER = 2**31


def launch(job: Launch) -> None:
    is_large = len(job.sources) >= gpu_wins_from(job.rom.device, thread_count())
    (triton_console.launch if is_large else _launch_on_cpu)(job)


def _launch_on_cpu(job: Launch) -> None:
    parts: list[Any] = [part.to("cpu", non_blocking=True) if torch.is_tensor(part) else part for part in job]
    # Otherwise the count of emulated steps would depend on the choice.
    copies = Launch(*parts)._replace(recent=None)
    torch.cuda.current_stream(job.rom.device).synchronize()  # one wait for all the copies
    numba_console.launch(copies)
    for name in "states", "results", "frames", *(["screens"] if job.keep_screens else []):
        getattr(job, name).copy_(getattr(copies, name), non_blocking=True)


@functools.cache
def gpu_wins_from(device: torch.device, threads: int) -> int:
    """The fewest consoles for which the GPU is faster, or NEVER. It is kept in Triton's disk cache."""
    conditions = get_host_cpu_name(), os.cpu_count(), threads, source_digest("numba")
    return timing.load_or_measure("gpu-wins-from", device, conditions, _measure)


def _measure(device: torch.device) -> int:
    for count in SIZES:
        job = timing.create_job(count, device)
        cpu, gpu = (
            timing.measure_seconds(functools.partial(run, job), device)
            for run in (_launch_on_cpu, triton_console.launch)
        )
        if gpu < cpu:  # since the last size, the CPU's time has grown in proportion and the GPU's has not
            return max(math.ceil(count * gpu / cpu), count // 4 + 1)
    return NEVER
