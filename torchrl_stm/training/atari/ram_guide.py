"""A rolling tree's network over the console's RAM, which takes no drawing and little arithmetic."""

import torch
from torch import Tensor, nn

from torchrl_stm.training.loop.guide import Guide

_BYTES = 128


class RamGuide(Guide):
    """Two hidden layers over uint8 `[N, 128]`.

    Attributes:
        background: Inputs to subtract, so that bytes which never change add nothing.
    """

    background: Tensor | None
    codes: Tensor
    saved_buffers = ("scale", "background")

    def __init__(self, num_actions: int, *, hidden_size: int, layer_norm: bool, bfloat16: bool) -> None:
        codes, layers = _codes(), []
        for size in (_BYTES * codes.shape[1], hidden_size):
            norm = nn.LayerNorm(hidden_size) if layer_norm else nn.Identity()
            layers += [nn.Linear(size, hidden_size), norm, nn.ReLU(inplace=True)]
        super().__init__(nn.Sequential(*layers), hidden_size, num_actions)
        self.register_buffer("codes", codes, persistent=False)
        self.register_buffer("background", None)
        self.in_bfloat16 = bfloat16

    def inputs(self, ram: Tensor) -> Tensor:
        inputs = nn.functional.embedding(ram.long(), self.codes).flatten(1)
        return inputs if self.background is None else inputs.sub_(self.background)

    def encode(self, observations: Tensor) -> Tensor:
        with torch.autocast(observations.device.type, torch.bfloat16, enabled=self.in_bfloat16):
            return self.trunk(self.inputs(observations)).float()


def _codes() -> Tensor:
    """`[256, 9]`. A byte may be a set of flags or a number, so it is given as its bits and as its size."""
    values = torch.arange(256)[:, None]
    return torch.cat([((values >> torch.arange(8)) & 1) - 0.5, (values - 128) / 64], 1)
