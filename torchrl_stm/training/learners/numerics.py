"""Guards against numbers that would crash an update or slow it down."""

from typing import Any

import torch
from torch import Tensor, nn

from torchrl_stm.training.errors import TrainingError

_NEGLIGIBLE = 1e-25


class FiniteScores:
    """A forward hook. Drawing an action from NaN would end in a traceback before any loss was seen.

    It puts zeros in their place and remembers, so that acting never waits for the device.
    """

    def __init__(self) -> None:
        self._all_finite: Tensor | bool = True

    def __call__(self, _module: nn.Module, _inputs: object, output: Any) -> Any:
        scores = output if isinstance(output, Tensor) else output["logits"]
        finite = scores.isfinite()
        self._all_finite = self._all_finite & finite.all()
        scores = scores.where(finite, 0)
        return scores if isinstance(output, Tensor) else output.set("logits", scores)

    def check(self) -> None:
        if not self._all_finite:
            raise TrainingError("the policy's scores are not finite; is --learning-rate or --beta too high?")


def forget_faded_moments(optimizer: torch.optim.Optimizer) -> None:
    """Adam's moments for a dead unit decay into denormal numbers and stay there, which slows a CPU down."""
    for state in optimizer.state.values():
        for name in ("exp_avg", "exp_avg_sq"):
            state[name].copy_(nn.functional.hardshrink(state[name], _NEGLIGIBLE))
