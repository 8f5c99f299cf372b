"""The size of a device's memory, and errors for what cannot fit in it."""

import math
import os
from pathlib import Path

import torch

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_MIN_CHECKED_BYTES = 2**28  # below this, the check would cost more than the allocation


def get_total_memory(device: torch.device) -> int | None:
    """The device's whole memory in bytes, where the system tells."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if not hasattr(os, "sysconf"):
        return None
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    import resource  # Windows has neither.

    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(address_space)
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def format_bytes(size: int) -> str:
    if size >= 10**15:
        return f"10^{math.log10(size):.0f} bytes"
    return f"{size / 1e9:,.1f} GB" if size >= 10**9 else f"{size / 1e6:.1f} MB"


def check_allocation(count: int, item_bytes: int, device: torch.device, items: str, hint: str) -> None:
    """Raises `MemoryError` if `count` items exceed the whole memory of `device`."""
    required = count * item_bytes
    if required >= _MIN_CHECKED_BYTES and (total := get_total_memory(device)) and required > total:
        raise MemoryError(
            f"{count:,} {items} need {format_bytes(required)} ({item_bytes:,} bytes each), and {device} has "
            f"{format_bytes(total)}: enough for {total // item_bytes:,} at most. {hint}"
        )
