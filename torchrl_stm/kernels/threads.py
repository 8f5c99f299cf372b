"""Runs a kernel that releases the GIL on as many threads as torch uses.

Numba's own pools are avoided: they keep a second set of spinning threads beside torch's, and none
that is always available survives both `fork` and calls from several threads.
"""

import contextlib
import functools
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

import torch

_MOST_PIECES, _LEAST_ROWS = 32, 4
_LEAST_BYTES = 1 << 20
_taken_from_torch: list[int] = []
_chosen = ContextVar("threads", default=0)


def thread_count() -> int:
    return _chosen.get() or max([torch.get_num_threads(), *_taken_from_torch])


@contextlib.contextmanager
def on_threads(count: int) -> Iterator[None]:
    """Gives `run_split` this many, whatever torch has. 0 changes nothing."""
    token = _chosen.set(count)
    try:
        yield
    finally:
        _chosen.reset(token)


@contextlib.contextmanager
def torch_on_one_thread() -> Iterator[None]:
    """Leaves torch's threads to `run_split` alone.

    Torch's threads meet after every operation, so all stall while another process has the core of one.
    Here a thread that is held up only takes fewer pieces.
    """
    _taken_from_torch.append(torch.get_num_threads())
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(_taken_from_torch.pop())


def rows_worth_a_thread(row_bytes: int) -> int:
    """For work that only reads or copies its rows: with fewer, waking a thread costs more than it saves."""
    return 1 + _LEAST_BYTES // max(1, row_bytes)


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="torchrl_stm")


def run_split(function: Callable[..., None], count: int, *args: Any, least: int = 1) -> None:
    """Calls `function(first, stride, *args)` for each `first` below `stride`.

    Each call takes the rows `range(first, count, stride)`. A thread is used for every `least` rows.
    """
    threads = 1 if count < 2 * least else min(thread_count(), count // least)
    if threads == 1:
        return function(0, 1, *args)
    # Rows differ in cost and cores in speed, so a thread takes the next piece when it is free.
    stride = threads * max(1, min(_MOST_PIECES, count // (threads * least * _LEAST_ROWS)))
    pieces = deque(range(stride))

    def work() -> None:
        while True:
            try:
                first = pieces.popleft()
            except IndexError:
                return
            function(first, stride, *args)

    others = [_pool(os.getpid()).submit(work) for _ in range(1, threads)]
    try:
        work()
    finally:
        pieces.clear()
        for other in others:
            other.result()
