"""The paper's closed forms for tabular MDPs, exact in float64.

Dalal, Hallak, Thoppe, Mannor and Chechik, "Policy Gradient with Tree Expansion", ICML 2025.
"""

from torchrl_stm.theory.gradients import (
    bias_bound,
    decay_rate,
    exact_variance,
    gradient_bias,
    policy_gradient,
    variance_bound,
)
from torchrl_stm.theory.mdp import MDP
from torchrl_stm.theory.policies import TabularPolicy, tree_policy
from torchrl_stm.theory.sampling import CHAINS, perturb, random_mdp

__all__ = [
    "CHAINS",
    "MDP",
    "TabularPolicy",
    "bias_bound",
    "decay_rate",
    "exact_variance",
    "gradient_bias",
    "perturb",
    "policy_gradient",
    "random_mdp",
    "tree_policy",
    "variance_bound",
]
