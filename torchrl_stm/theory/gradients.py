"""The exact mean, variance and bias of the policy gradient, and the paper's bounds on them."""

import math
import statistics
from collections.abc import Sequence

from torch import Tensor

from torchrl_stm.theory.mdp import MDP
from torchrl_stm.theory.policies import TabularPolicy, tree_policy


def policy_gradient(mdp: MDP, policy: TabularPolicy) -> Tensor:
    """The `[S]` gradient of the expected discounted return when `policy` plays in `mdp`."""
    chances, samples = _gradient_samples(mdp, policy)
    return chances @ samples / (1 - mdp.gamma)


def exact_variance(mdp: MDP, policy: TabularPolicy) -> tuple[float, float]:
    """The variance of `grad log pi(a|s) Q(s, a)`, and its signal-to-noise ratio `|mean|^2 / variance`.

    The variance is the trace of the covariance, over the discounted state frequencies of `policy` in `mdp`,
    and its actions. The ratio is NaN where the gradient is always zero.
    """
    chances, samples = _gradient_samples(mdp, policy)
    mean = chances @ samples
    variance = chances @ (samples - mean).square().sum(-1)
    return float(variance), float(mean.square().sum() / variance)


def variance_bound(mdp: MDP, *, depth: int, beta: float = 1.0) -> float:
    """The paper's bound on the cumulative variant's variance, for rewards between 0 and 1.

    It is for trees of `depth` in `mdp`, at the inverse temperature `beta`.
    Its proof gives each eigenprojection of the behaviour chain norm 1, so a chain that is far from
    normal can exceed it.
    """
    constant = 2 * (mdp.num_actions * mdp.num_states * beta / (1 - mdp.gamma)) ** 2
    return constant * mdp.second_eigenvalue() ** (2 * (depth - 1))


def decay_rate(depths: Sequence[int], variances: Sequence[float]) -> float:
    """The `alpha` of the least-squares fit `log variance = constant + 2 * depth * log alpha`.

    `variances` has one positive value for each of `depths`.
    """
    if min(variances) <= 0:
        raise ValueError(f"variances must be positive to fit a rate, got {min(variances)}")
    return math.exp(statistics.linear_regression(depths, [math.log(v) for v in variances]).slope / 2)


def gradient_bias(mdp: MDP, model: MDP, theta: Tensor, *, depth: int, beta: float = 1.0) -> float:
    """How far the cumulative variant's gradient moves, in the max norm, when trees come from `model`.

    Both policies play in `mdp`. `theta`, `depth` and `beta` are those of `tree_policy`.
    """
    exact, approximate = (
        policy_gradient(mdp, tree_policy(planner, theta, depth=depth, beta=beta)) for planner in (mdp, model)
    )
    return float((exact - approximate).abs().max())


def bias_bound(mdp: MDP, *, error: float, depth: int, beta: float = 1.0) -> float:
    """The paper's order of the bias, `S beta^2 d error / ((1 - gamma)^2 gamma^d)`, with constant 1.

    `mdp` gives `S` and `gamma`, and `d` is `depth`. `error` is that of `perturb`, and `beta` that of
    `tree_policy`.
    """
    return mdp.num_states * beta**2 * depth * error / ((1 - mdp.gamma) ** 2 * mdp.gamma**depth)


def _gradient_samples(mdp: MDP, policy: TabularPolicy) -> tuple[Tensor, Tensor]:
    """The `[S * A]` chance of each state and action, and its `[S * A, S]` gradient estimate."""
    chances = mdp.visitation(policy.probabilities)[:, None] * policy.probabilities
    samples = policy.log_gradients * mdp.action_values(policy.probabilities)[..., None]
    return chances.flatten(), samples.flatten(0, 1)
