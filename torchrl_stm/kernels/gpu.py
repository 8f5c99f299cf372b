"""Chooses between a tree kernel's Triton build and the tensor operations that define it."""

import functools
import warnings
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

_CHECKED_SIZE = 1500  # more than one block of every kernel


@functools.cache
def has_triton() -> bool:
    return find_spec("triton") is not None


def fault_in(check: Callable[[], str | None]) -> str | None:
    """What `check` returns, or its error on one line: a driver or a compiler can fail in any way."""
    try:
        return check()
    except Exception as error:
        return " ".join(f"{type(error).__name__}: {error}".split())


class GpuKernel:
    """Decorates a reference. On a GPU, its namesake in `tree_triton.py` runs, once it has passed a check."""

    def __init__(self, reference: Callable[..., Tensor]) -> None:
        self.reference, self.name, self.__doc__ = reference, reference.__name__, reference.__doc__

    def __call__(self, tensor: Tensor, *rest: Any) -> Tensor:
        on_triton = tensor.is_cuda and _passes(self, tensor.device)
        return (self.triton if on_triton else self.reference)(tensor, *rest)

    def triton(self, *arguments: Any) -> Tensor:
        return getattr(import_module(f"{__package__}.tree_triton"), self.name)(*arguments)

    def example(self, size: int, device: torch.device | str) -> list[Any]:
        """Arguments for `size` nodes, with many ties."""
        draw = np.random.default_rng(0).integers
        mask = draw(2, size=size) == 0
        arguments: Any = {
            "hash_words": [draw(-(2**63), 2**63, (size, 130))],
            "best_first": [draw(9, size=(1, size)).astype(np.float32), draw(9, size=(1, size)) / 9],
            "select_covering": [draw(20, size=(1, size, 4)) == 0, 64],
            "overwrite_rows": [*draw(256, size=(2, size, 21), dtype="u1"), draw(-size, size, size, "i4")],
            "true_indices": [mask, int(mask.sum())],
        }[self.name]
        return [torch.tensor(each, device=device) if np.ndim(each) else each for each in arguments]

    def fault(self, device: torch.device, size: int = _CHECKED_SIZE) -> str | None:
        """Why the Triton build cannot be trusted on `device`, if so."""

        def check() -> str | None:
            found = self.triton(*self.example(size, device)).cpu()
            return None if found.equal(self.reference(*self.example(size, "cpu"))) else "its result is wrong"

        return fault_in(check)


@functools.cache
def _passes(kernel: GpuKernel, device: torch.device) -> bool:
    if fault := kernel.fault(device):
        message = f"{kernel.name} runs without Triton, whose build failed its self-check on {device}: {fault}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return not fault
