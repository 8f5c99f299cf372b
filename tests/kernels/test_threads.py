import threading

import numpy as np
import pytest
import torch

from torchrl_stm.kernels.hashing import hash_bytes, hash_words
from torchrl_stm.kernels.rows import copy_rows
from torchrl_stm.kernels.threads import run_split, thread_count, torch_on_one_thread


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


@pytest.mark.parametrize("count", [0, 1, 2, 13, 1000])
@pytest.mark.parametrize("least", [1, 7])
def test_each_row_is_taken_once(count, least):
    taken = []
    run_split(lambda first, stride: taken.extend(range(first, count, stride)), count, least=least)
    assert sorted(taken) == list(range(count))


def test_three_threads_work_at_once_and_their_errors_reach_the_caller():
    together, caller = threading.Barrier(3, timeout=30), threading.current_thread()

    def work(first, stride):
        together.wait()
        if threading.current_thread() is not caller:
            raise KeyError("from a helper")

    with pytest.raises(KeyError, match="from a helper"):
        run_split(work, 3)


def test_large_copies_and_hashes_equal_their_references():
    generator = np.random.default_rng(0)
    rows, order = generator.integers(256, size=(501, 7056), dtype=np.uint8), generator.permutation(501)
    copied = np.zeros_like(rows)
    copy_rows(copied, np.arange(501), rows, order)
    np.testing.assert_array_equal(copied, rows[order])
    np.testing.assert_array_equal(hash_bytes(rows), hash_words(torch.from_numpy(rows.view(np.int64))))


def test_kernels_keep_the_threads_that_torch_gives_up(monkeypatch):
    monkeypatch.undo()
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with torch_on_one_thread():
            assert (torch.get_num_threads(), thread_count()) == (1, 3)
        assert torch.get_num_threads() == 3
        torch.set_num_threads(1)
        assert thread_count() == 1
    finally:
        torch.set_num_threads(before)
