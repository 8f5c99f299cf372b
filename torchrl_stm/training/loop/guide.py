"""The network that steers a rolling tree."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor, nn


class Guide(nn.Module):
    """A behaviour policy and a value on one `trunk`, which gives `size` features. Both start flat.

    It returns the policy's logits. The value's head works in units of `scale`, so that one learning rate
    suits rewards of any size.
    """

    scale: Tensor
    saved_buffers: tuple[str, ...] = ("scale",)

    def __init__(self, trunk: nn.Module, size: int, num_actions: int) -> None:
        super().__init__()
        self.trunk = trunk
        self.policy_head, self.value_head = nn.Linear(size, num_actions), nn.Linear(size, 1)
        for weight in (*self.policy_head.parameters(), *self.value_head.parameters()):
            nn.init.zeros_(weight)
        self.register_buffer("scale", torch.ones(()))
        self._last_pass: list[Tensor] | None = None

    def forward(self, observations: Tensor) -> Tensor:
        return self.policy(observations)

    def policy(self, observations: Tensor) -> Tensor:
        return self.policy_head(self._features(observations))

    def scaled_value(self, observations: Tensor) -> Tensor:
        """`[N, 1]`, in units of `scale`."""
        return self.value_head(self._features(observations))

    def value(self, observations: Tensor) -> Tensor:
        """`[N, 1]`, in the rewards' own units."""
        return self.scale * self.scaled_value(observations)

    @torch.no_grad()
    def rescale(self, scale: Tensor) -> None:
        """Changes the unit, and leaves `value` as it is."""
        for weight in self.value_head.parameters():
            weight.mul_(self.scale / scale)
        self.scale = scale.to(self.scale)

    @contextlib.contextmanager
    def sharing_features(self) -> Iterator[None]:
        """For one loss: a head that is given the tensor that the other saw last reuses that pass."""
        self._last_pass = []
        try:
            yield
        finally:
            self._last_pass = None

    def encode(self, observations: Tensor) -> Tensor:
        """The trunk's features."""
        return self.trunk(observations)

    def _features(self, observations: Tensor) -> Tensor:
        if self._last_pass is None:
            return self.encode(observations)
        if not self._last_pass or self._last_pass[0] is not observations:
            self._last_pass = [observations, self.encode(observations)]
        return self._last_pass[1]
