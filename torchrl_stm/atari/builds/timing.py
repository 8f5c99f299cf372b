"""Times launches on a GPU, and keeps the batch sizes that were measured in Triton's disk cache."""

import hashlib
import time
from collections.abc import Callable

import torch
import triton

from torchrl_stm.atari.builds.digest import source_digest
from torchrl_stm.atari.builds.emulator import Emulator
from torchrl_stm.atari.builds.launch import Launch
from torchrl_stm.atari.builds.self_check import steps_in_play
from torchrl_stm.kernels.cache_files import read_checked, warn_once, write_checked
from torchrl_stm.kernels.triton_cache import cache_folder


def create_job(count: int, device: torch.device) -> Launch:
    """One grayscale step of `count` consoles."""
    emulator = Emulator("Breakout", "grayscale", "triton", device)
    states, commands, screens = (tensor.to(device) for tensor in steps_in_play(emulator.name, count))
    return emulator.prepare(states, commands, screens, keep_screens=False)


def measure_seconds(work: Callable[[], object], device: torch.device) -> float:
    """The least of three runs, of which the first may compile."""
    times = []
    for _ in range(3):
        torch.cuda.synchronize(device)
        start = time.perf_counter()
        work()
        torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return min(times)


def load_or_measure(
    name: str, device: torch.device, conditions: tuple[object, ...], measure: Callable[[torch.device], int]
) -> int:
    """`measure(device)`, once for each GPU model, version of the kernels and value of `conditions`."""
    key = torch.cuda.get_device_name(device), source_digest("triton"), triton.__version__, conditions
    path = cache_folder() / f"torchrl_stm-{name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}"
    if text := read_checked(path):
        return int(text)
    count = measure(device)
    try:
        write_checked(path, str(count).encode())
    except OSError as error:
        warn_once(f"The measured speed of the GPU could not be cached: {error}")
    return count
