"""The log-probability of played actions, which a tree may have clamped to their bounds."""

import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution

from torchrl_stm.tree.choices import is_continuous, log_probabilities, unwrapped


def log_likelihood(distribution: Distribution, actions: Tensor) -> Tensor:
    """`[N]`. A density may be 0 or infinite on a bound, so such actions are moved just inside."""
    each = log_probabilities(distribution, actions)
    if is_continuous(distribution) and not each.isfinite().all():
        low, high = _bounds(distribution, actions)
        margin = torch.maximum(low.abs(), high.abs()).nan_to_num(posinf=1) * torch.finfo(low.dtype).resolution
        each = distribution.log_prob(actions.clamp(low + margin, high - margin))
    return each.reshape(len(actions), -1).sum(1)


@torch.no_grad()
def _bounds(distribution: Distribution, like: Tensor) -> tuple[Tensor, Tensor]:
    distribution = unwrapped(distribution)
    if isinstance(distribution, TransformedDistribution):
        first, second = _bounds(distribution.base_dist, like)
        for transform in distribution.transforms:
            first, second = transform(first), transform(second)
        return torch.minimum(first, second), torch.maximum(first, second)
    support, zeros = distribution.support, torch.zeros_like(like)
    low, high = getattr(support, "lower_bound", -torch.inf), getattr(support, "upper_bound", torch.inf)
    return zeros + low, zeros + high
