"""The variance of the policy gradient, from the gradients of single steps."""

from typing import NamedTuple

import torch
from tensordict import NestedKey, TensorDictBase
from tensordict.nn import ProbabilisticTensorDictSequential


class GradientVariance(NamedTuple):
    """Unbiased estimates, for independent steps, of the moments of `grad log pi(a|s) * Q(s, a)`."""

    variance: float
    """The trace of the covariance."""
    squared_mean: float
    """`|mean|^2`. Being unbiased, it comes out negative about half the time when noise dominates."""

    @property
    def signal_to_noise(self) -> float:
        """`|mean|^2 / variance`. Unlike the variance, it does not fall when the gradient merely shrinks."""
        return self.squared_mean / self.variance if self.variance else float("nan")


def gradient_variance(
    actor: ProbabilisticTensorDictSequential,
    batch: TensorDictBase,
    *,
    q_key: NestedKey = "value_target",
    action_key: NestedKey = "action",
) -> GradientVariance:
    """Estimate the variance of the policy gradient over all of `actor`'s trainable parameters.

    It costs one backward pass a step, in the memory of a few gradients. The batch, the parameters' `grad`
    and the random streams are left alone.

    Args:
        actor: any TorchRL actor with `get_dist`, such as `SoftTreeMaxActor`.
        batch: two or more steps that the actor took, in any shape.
        q_key: the estimate of `Q(s, a)`. GAE writes the default; `"advantage"` subtracts the baseline.
        action_key: the action taken.
    """
    count = batch.batch_size.numel()
    if count < 2:
        raise ValueError(f"a variance needs at least 2 steps, got a batch of shape {list(batch.shape)}")
    steps = batch.reshape(-1)
    if (returns := steps.get(q_key, None)) is None or returns.numel() != count:
        raise ValueError(f"the batch needs one {q_key!r} for each step; run GAE on it, or pass q_key")
    parameters = [parameter for parameter in actor.parameters() if parameter.requires_grad]
    mean = parameters[0].new_zeros(sum(parameter.numel() for parameter in parameters), dtype=torch.float64)
    squares = mean.new_zeros(())
    for index, q_value in enumerate(returns.detach().flatten()):
        step = steps[index : index + 1]
        with torch.enable_grad():
            objective = actor.get_dist(step).log_prob(step[action_key]).sum() * q_value
            objective = objective + 0 * parameters[0].sum()  # A policy may depend on none of them.
            gradients = torch.autograd.grad(objective, parameters, materialize_grads=True)
        # Welford's update, since a sum of squares would cancel when the mean dominates.
        deviation = torch.cat([gradient.reshape(-1) for gradient in gradients]).double().sub_(mean)
        mean.add_(deviation, alpha=1 / (index + 1))
        squares += deviation.dot(deviation) * index / (index + 1)
    variance = float(squares) / (count - 1)
    return GradientVariance(variance, float(mean.dot(mean)) - variance / count)
