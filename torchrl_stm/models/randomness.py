"""Random streams for looking ahead, apart from those of the real env."""

import hashlib
import random
import re
import sys
import threading
import traceback
from typing import Any

import numpy as np
import torch
from numpy.random import mtrand
from torch import Tensor

GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
# Like the standard library's, the threads of these packages only wait, log or pass messages.
_HELPERS = "IPython|debugpy|execnet|ipykernel|sentry_sdk|tensorboard|torch._inductor|tornado|tqdm|wandb|zmq"


class _OfThisThread(threading.local):
    generator: torch.Generator | None = None  # Seeds new generators. `None` is torch's global one.


_thread = _OfThisThread()


class PrivateStreams:
    """Stands in for the global generators inside `with`, and goes on from where it was the last time.

    The global generators belong to all threads. So while another thread may draw from them they stay in
    place, and only the generators from `new_generator` are private.

    Args:
        streams: Integers that seed it.
        torch_only: Leaves NumPy's and Python's generators alone, which saves time.
    """

    def __init__(self, streams: Tensor, *, torch_only: bool = False) -> None:
        # A hash, so that the seed is never the real env's and its future draws stay unknown.
        digest = hashlib.blake2b(streams.numpy().tobytes(), digest_size=8).digest()
        seed = int.from_bytes(digest) >> 1
        self._generator = torch.Generator().manual_seed(seed)
        own = self._generator.get_state()
        self._slots: list[list[Any]] = [[torch.get_rng_state, torch.set_rng_state, own]]
        # Those of all GPUs, as a model or a function may draw on any. There are none until torch uses one.
        for generator in (*torch.cuda.default_generators, *torch.xpu.default_generators):
            own = torch.Generator(generator.device).manual_seed(seed).get_state()
            self._slots.append([generator.get_state, generator.set_state, own])
        if torch.mps.is_available():
            own = torch.Generator("mps").manual_seed(seed).get_state()
            self._slots.append([torch.mps.get_rng_state, torch.mps.set_rng_state, own])
        if not torch_only:
            self._slots.append([random.getstate, random.setstate, random.Random(seed).getstate()])
            self._slots.append([_numpy_stream, _set_numpy_stream, (np.random.PCG64(seed), None)])

    def __enter__(self) -> None:
        self._outer, self._is_shared = _thread.generator, _other_threads_may_draw()
        _thread.generator = self._generator if self._is_shared else None
        self._swap()

    def __exit__(self, *error: object) -> None:
        self._swap()
        _thread.generator = self._outer

    def _swap(self) -> None:
        for slot in () if self._is_shared else self._slots:
            read, write, waiting = slot
            slot[2] = read()
            write(waiting)


def _other_threads_may_draw() -> bool:
    own = threading.get_ident()
    stacks = (traceback.walk_stack(top) for thread, top in sys._current_frames().items() if thread != own)
    modules = (frame.f_globals.get("__name__", "") for stack in stacks for frame, _ in stack)
    foreign = (name for name in modules if name.partition(".")[0] not in sys.stdlib_module_names)
    return any(not re.match(rf"({_HELPERS})\b", name) for name in foreign)


def _numpy_stream() -> tuple[Any, Any]:
    # The state also holds the second half of the last pair of normal draws.
    return mtrand.get_bit_generator(), np.random.get_state(legacy=False)


def _set_numpy_stream(stream: tuple[Any, Any]) -> None:
    bits, state = stream
    mtrand.set_bit_generator(bits)
    if state is not None:
        np.random.set_state(state)


def kind_of(generator: Any) -> Any:
    """What `new_generator` needs to make another like it. It can be pickled, and holds no state."""
    if isinstance(generator, torch.Generator):
        return generator.device
    return np.random.default_rng if isinstance(generator, np.random.Generator) else type(generator)


def new_generator(kind: Any) -> Any:
    seed = new_seed()
    return torch.Generator(kind).manual_seed(seed) if isinstance(kind, torch.device) else kind(seed)


def new_seed() -> int:
    """From the `PrivateStreams` that this thread is in."""
    return int(torch.randint(2**32, (), generator=_thread.generator))
