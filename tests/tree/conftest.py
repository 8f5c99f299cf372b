import pytest

from torchrl_stm.kernels import arrays


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Returns a function that moves the bookkeeping from NumPy to tensors, where a GPU has it."""
    return lambda: monkeypatch.setattr(arrays, "is_on_host", lambda tensor: False)
