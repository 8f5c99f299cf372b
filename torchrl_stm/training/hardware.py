"""What the device and precision settings mean on this machine."""

import os

import torch

from torchrl_stm.training.errors import UsageError
from torchrl_stm.training.flag_groups import Precision
from torchrl_stm.training.settings import Settings


def choose_device(name: str) -> torch.device:
    """Under `torchrun`, each rank takes the GPU of its local rank."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        device = torch.device("meta")
    if device.type == "cpu":
        return torch.device("cpu")
    if device.type != "cuda":
        raise UsageError(f"--device must be auto, cpu, cuda or cuda:N, got {name!r}")
    index = int(os.environ.get("LOCAL_RANK", "0")) if device.index is None else device.index
    if index >= torch.cuda.device_count():
        raise UsageError(
            f"--device {name} needs GPU {index}, and torch finds {torch.cuda.device_count()} GPUs"
        )
    return torch.device("cuda", index)


def choose_precision(name: Precision, device: torch.device) -> Precision:
    """By default, bfloat16 only on a GPU that has it. On a CPU it rules out merged patches, and is slower."""
    if name != "auto":
        return name
    if device.type != "cuda":
        return "float32"
    with torch.cuda.device(device):  # Torch answers for the current GPU.
        return "bfloat16" if torch.cuda.is_bf16_supported(including_emulation=False) else "float32"


def device_for(settings: Settings, asked: str) -> torch.device:
    """A Gymnasium env steps on the CPU, and its network stays beside it."""
    if settings.env is None:
        return choose_device(asked)
    if asked not in ("auto", "cpu"):
        raise UsageError(f"--env runs on the CPU, so leave out --device {asked}")
    return torch.device("cpu")
