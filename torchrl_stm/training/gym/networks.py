"""Networks that fit an env's observations and actions."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Independent, Normal
from torchrl.data import Bounded, Categorical, TensorSpec

from torchrl_stm.training.loop.guide import Guide
from torchrl_stm.training.settings import Settings

_LEAST_SPREAD_OF_AN_INPUT = 1e-6
_MAP_SIDE = 6
# The spread starts near its floor. With wide first draws, a cheetah flips and learns to run on its back.
_FIRST_SPREAD_LOGIT = -3.0
_ROUNDING = 1e-5


class GymGuide(Guide):
    """Two hidden layers for each head, over a vector, a one-hot index or the convolutions of a picture.

    For continuous actions it returns a normal distribution, whose draws the tree clamps to the bounds.

    Attributes:
        standard: `[2, inputs]`, the mean and the spread by which a vector is standardised.
    """

    standard: Tensor | None
    bounds: Tensor | None
    saved_buffers = ("scale", "standard")

    def __init__(self, observation: TensorSpec, action: TensorSpec, settings: Settings) -> None:
        is_continuous = isinstance(action, Bounded)
        outputs = 2 * action.shape.numel() if is_continuous else action.n
        super().__init__(_trunk(observation, settings), settings.hidden_size, outputs)
        # In a shared trunk, the policy's larger gradient would drown the value's.
        self.value_trunk = _trunk(observation, settings)
        self.register_buffer("standard", None)
        bounds = (
            torch.stack([action.high + action.low, action.high - action.low]) / 2 if is_continuous else None
        )
        self.register_buffer("bounds", bounds, persistent=False)
        # So the noise has one length, however many values an action has.
        self.least_spread = settings.explore / action.shape.numel() ** 0.5
        self.observation_dims = len(observation.shape)

    def forward(self, observations: Tensor) -> Tensor | Independent:  # type: ignore[override]
        return self.policy(observations) if self.bounds is None else self.proposal(observations)

    def proposal(self, observations: Tensor) -> Independent:
        centre, spread = self.centre_and_spread(observations)
        normal = _Clamped(centre, spread, self.bounds)
        return Independent(
            normal, centre.ndim - observations.ndim + self.observation_dims, validate_args=False
        )

    def centre_and_spread(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        assert self.bounds is not None
        middle, radius = self.bounds.unbind()
        centre, spread = (part.unflatten(-1, middle.shape) for part in self.policy(observations).chunk(2, -1))
        return middle + radius * centre, radius * (
            self.least_spread + (spread + _FIRST_SPREAD_LOGIT).sigmoid()
        )

    def standardise_like(self, vectors: Tensor) -> None:
        spread = vectors.std(0)
        self.standard = torch.stack([vectors.mean(0), spread.where(spread > _LEAST_SPREAD_OF_AN_INPUT, 1)])

    def scaled_value(self, observations: Tensor) -> Tensor:
        return self.value_head(self.value_trunk(self._standardised(observations)))

    def encode(self, observations: Tensor) -> Tensor:
        return self.trunk(self._standardised(observations))

    def _standardised(self, observations: Tensor) -> Tensor:
        if self.standard is None:
            return observations
        # Good play can go far beyond the random play that set the standard.
        return ((observations - self.standard[0]) / self.standard[1]).asinh()


class GymLeafNetwork(GymGuide):
    """For PPO. It returns a leaf's scores, as `Settings.leaf_score` says."""

    def __init__(self, observation: TensorSpec, action: TensorSpec, settings: Settings) -> None:
        super().__init__(observation, action, settings)
        self.leaf_score = settings.leaf_score
        # The policy's head is then the proposal's, and a leaf has one score of its own.
        self.score_head = None if self.bounds is None else nn.Linear(settings.hidden_size, 1)
        for weight in () if self.score_head is None else self.score_head.parameters():
            nn.init.zeros_(weight)

    def forward(self, observations: Tensor) -> Tensor:
        if self.leaf_score == "value":
            scores = self.policy_head.bias.new_zeros((self.score_head or self.policy_head).out_features)
        else:
            scores = (self.score_head or self.policy_head)(self._features(observations))
        if self.leaf_score == "plain":
            return scores
        with torch.no_grad():
            value = self.value(observations)
        return scores + value


class _Clamped(Normal):
    """An action on a bound stands for all draws beyond it. Else a fit would shrink away from the bounds."""

    def __init__(self, centre: Tensor, spread: Tensor, bounds: Any) -> None:
        super().__init__(centre, spread, validate_args=False)
        self.middle, self.radius = bounds

    def log_prob(self, value: Tensor) -> Tensor:
        side = (value - self.middle) / self.radius
        beyond = torch.special.log_ndtr(side.sign() * (self.loc - value) / self.scale)
        return beyond.where(side.abs() > 1 - _ROUNDING, super().log_prob(value))


class _Convolutions(nn.Module):
    """Over bytes of any size, with the channels last if that side is short, and otherwise first."""

    def __init__(self, shape: torch.Size, channels: int, size: int) -> None:
        super().__init__()
        self.shape, self.has_channels_last = shape, len(shape) > 2 and shape[-1] <= 4
        sides = shape[-3:-1] if self.has_channels_last else shape[-2:]
        self.inputs = shape.numel() // sides.numel()
        self.layers = nn.Sequential(
            nn.Conv2d(self.inputs, channels, 8, stride=4, padding=4),
            nn.ReLU(),
            nn.Conv2d(channels, 2 * channels, 4, stride=2, padding=2),
            nn.ReLU(),
            nn.AdaptiveMaxPool2d(_MAP_SIDE),
            nn.Flatten(),
            nn.Linear(2 * channels * _MAP_SIDE**2, size),
        )

    def forward(self, pictures: Tensor) -> Tensor:
        batch = pictures.shape[: -len(self.shape)]
        pictures = pictures.movedim(-1, -3) if self.has_channels_last else pictures
        features = self.layers(pictures.reshape(-1, self.inputs, *pictures.shape[-2:]) / 255)
        return features.view(*batch, -1)


def _trunk(observation: TensorSpec, settings: Settings) -> nn.Module:
    size, layers = settings.hidden_size, []
    for weights in _first_layer(observation, settings), nn.Linear(size, size):
        layers += [weights, nn.LayerNorm(size) if settings.layer_norm else nn.Identity(), nn.ReLU()]
    return nn.Sequential(*layers)


def _first_layer(observation: TensorSpec, settings: Settings) -> nn.Module:
    if isinstance(observation, Categorical):
        return nn.Embedding(observation.n, settings.hidden_size)
    if observation.dtype == torch.uint8:
        return _Convolutions(observation.shape, settings.channels, settings.hidden_size)
    return nn.Linear(observation.shape.numel(), settings.hidden_size)
