"""The variants of the `gpu` fixture: `cpu` is the fake CUDA device, and `cuda` is real hardware."""

import pytest
import torch


def get_cuda_marks(gpu_count=1):
    reason = "needs a GPU" if gpu_count == 1 else f"needs a GPU at cuda:{gpu_count - 1}"
    is_missing = not torch.cuda.is_available() or torch.cuda.device_count() < gpu_count
    return [
        pytest.mark.cuda,
        pytest.mark.skipif(is_missing, reason=reason),
        # After a failed self-check, the test would pass on the fallback without running the kernel.
        pytest.mark.filterwarnings("error:.*failed its self-check"),
    ]


def parametrize_devices(names, cases):
    """`parametrize` for tuples that name devices. A case with `mps` has no `cuda` variant."""
    variants = [pytest.param("cpu", *case) for case in cases]
    variants += [
        pytest.param("cuda", *case, marks=get_cuda_marks(2 if "cuda:1" in case else 1))
        for case in cases
        if "mps" not in case
    ]
    return pytest.mark.parametrize(("gpu", *names), variants, indirect=["gpu"])
