"""Chooses the emulator's build."""

import functools
import os
import warnings
from typing import NamedTuple

import torch

from torchrl_stm.atari.builds.self_check import self_check
from torchrl_stm.kernels.gpu import fault_in, has_triton

_CPU = torch.device("cpu")


class BackendChoice(NamedTuple):
    name: str  # "numba", "triton", or "auto" for whichever is faster at each launch
    device: torch.device  # where the consoles live
    reason: str


@functools.cache
def triton_fault(device: torch.device) -> str | None:
    """Why the Triton build cannot be trusted on `device`, if so."""
    if not has_triton():
        return "triton is not installed"
    return fault_in(lambda: self_check("Breakout", "triton", device))


def _triton_device(device: torch.device | None) -> torch.device:
    if not has_triton():
        raise ValueError("backend='triton' needs the triton package, which is not installed.")
    if os.environ.get("TRITON_INTERPRET") == "1":
        return device or _CPU
    if not torch.cuda.is_available() or (device is not None and device.type != "cuda"):
        raise ValueError(
            "backend='triton' needs a CUDA or ROCm GPU as its device. Use backend='numba' for the CPU."
        )
    device = device or torch.device("cuda", torch.cuda.current_device())
    if fault := triton_fault(device):
        raise ValueError(f"backend='triton' failed its self-check on {device}: {fault}")
    return device


def choose_backend(backend: str, device: torch.device | str | None) -> BackendChoice:
    """Resolves `AtariEnv`'s `backend` and `device`."""
    if backend not in ("auto", "numba", "triton"):
        raise ValueError(f"backend must be 'auto', 'numba' or 'triton', not {backend!r}.")
    device = None if device is None else torch.device(device)
    if device is not None and device.type == "cuda" and not torch.cuda.is_available():
        raise ValueError(f"device is {str(device)!r}, but torch finds no GPU.")
    if backend == "triton":
        return BackendChoice("triton", _triton_device(device), "it was asked for")
    if backend == "numba":
        return BackendChoice("numba", _CPU, "it was asked for")
    if device is None or device.type != "cuda":
        return BackendChoice("numba", _CPU, "the device is not a CUDA or ROCm GPU")
    if fault := triton_fault(device):
        reason = f"the Triton build failed its self-check on {device}: {fault}"
        warnings.warn(f"The emulator runs on the CPU, because {reason}", RuntimeWarning, stacklevel=3)
        return BackendChoice("numba", _CPU, reason)
    return BackendChoice(
        "auto", device, "the Triton build equals the CPU build, so each launch takes the faster"
    )
