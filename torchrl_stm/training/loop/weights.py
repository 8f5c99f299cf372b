"""A policy's weights, under the names that checkpoints use.

A network may list, in `saved_buffers`, buffers to store with them. Such a buffer is None until it is set.
"""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torchrl_stm.training.errors import UsageError


def named_weights(network: nn.Module, actor: nn.Module) -> dict[str, nn.Parameter]:
    """Every parameter, in the order of the optimiser."""
    weights = dict(network.named_parameters(prefix="network"))
    known = set(weights.values())
    weights |= {name.split(".")[-1]: p for name, p in actor.named_parameters() if p not in known}
    return dict(sorted(weights.items()))


def saved_weights(network: nn.Module, actor: nn.Module) -> dict[str, Tensor]:
    """What `load_weights` takes."""
    weights = {name: weight.detach().cpu() for name, weight in named_weights(network, actor).items()}
    for name in getattr(network, "saved_buffers", ()):
        if (buffer := getattr(network, name)) is not None:
            weights[f"network.{name}"] = buffer.cpu()
    return weights


@torch.no_grad()
def load_weights(network: nn.Module, actor: nn.Module, saved: Mapping[str, Tensor]) -> None:
    weights, saved = named_weights(network, actor), dict(saved)
    for name in getattr(network, "saved_buffers", ()):
        if (buffer := saved.pop(f"network.{name}", None)) is not None:
            setattr(network, name, buffer.to(next(network.parameters()).device))
    if {name: w.shape for name, w in weights.items()} != {name: w.shape for name, w in saved.items()}:
        raise UsageError("the checkpoint's weights do not fit the network that its settings describe")
    for name, weight in weights.items():
        weight.copy_(saved[name])
