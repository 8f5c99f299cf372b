"""What all learners do with Adam: average gradients over ranks, and put its moments in a checkpoint."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Adam

from torchrl_stm.training.errors import TrainingError
from torchrl_stm.training.loop.ranks import Ranks

_QUESTION = "is --learning-rate or a coefficient too high?"


def make_adam(weights: Mapping[str, nn.Parameter], learning_rate: float) -> Adam:
    return Adam(weights.values(), learning_rate, eps=1e-5, fused=True)


def average_gradients(optimizer: Adam, ranks: Ranks, total: Tensor) -> None:
    """Gives every weight the ranks' mean gradient. Stops the run if the loss `total` is not finite."""
    weights = optimizer.param_groups[0]["params"]
    for weight in weights:
        if weight.grad is None:
            weight.grad = torch.zeros_like(weight)
    # The loss travels too, so that one rank's NaN stops them all.
    total = total.detach().clone()
    ranks.average_([total, *(weight.grad for weight in weights)])
    if not total.isfinite():
        raise TrainingError(f"the loss ({total:.3g}) is not finite; {_QUESTION}")


def check_norm(grad_norm: Tensor) -> None:
    if not grad_norm.isfinite():
        raise TrainingError(f"the gradient's norm ({grad_norm:.3g}) is not finite; {_QUESTION}")


def saved_moments(optimizer: Adam, names: Iterable[str]) -> dict[str, Any]:
    moments = optimizer.state_dict()["state"]
    return {
        name: {key: value.cpu() for key, value in moments[index].items()}
        for index, name in enumerate(names)
        if index in moments
    }


def load_moments(optimizer: Adam, names: Iterable[str], saved: Mapping[str, Any]) -> None:
    if moments := {index: saved[name] for index, name in enumerate(names) if name in saved}:
        # Adam's options come from the settings, so that the format does not depend on torch's version.
        optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})
