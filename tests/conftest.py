import gc
import itertools
import os

import pytest

os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
os.environ["WANDB_MODE"] = "offline"
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores, and spinning OpenMP threads would starve each other.
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_finish():
    """Otherwise the garbage collector spends much of the run on what the imports made."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_unconfigure():
    gc.unfreeze()  # or Triton reports its own objects as leaked


@pytest.fixture(autouse=True)
def _seed_torch():
    """An env of ours that a test does not seed draws its seed from torch."""
    import torch  # only now, so that it sees the settings above

    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _seed_gymnasium(monkeypatch):
    """Unseeded Gymnasium envs and spaces still differ from each other, but not from run to run."""
    from gymnasium.utils import seeding

    seeded, seeds = seeding.np_random, itertools.count(10**9)
    monkeypatch.setattr(seeding, "np_random", lambda seed=None: seeded(next(seeds) if seed is None else seed))
