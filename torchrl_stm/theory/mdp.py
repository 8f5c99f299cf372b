"""A finite discounted MDP that starts uniformly, and what a policy is worth in it."""

import torch
from torch import Tensor


class MDP:
    """A finite MDP, with the behaviour policy that its trees follow.

    Args:
        transitions: `[S, A, S]` probabilities of the next state.
        rewards: `[S, A]`.
        gamma: the discount, between 0 and 1.
        behaviour: `[S, A]` probabilities of the actions below a tree's root; uniform by default.
    """

    def __init__(
        self, transitions: Tensor, rewards: Tensor, *, gamma: float, behaviour: Tensor | None = None
    ) -> None:
        if rewards.ndim != 2 or transitions.shape != (*rewards.shape, len(rewards)):
            raise ValueError(
                "transitions must be [S, A, S] and rewards [S, A], "
                f"got {list(transitions.shape)} and {list(rewards.shape)}"
            )
        if behaviour is not None and behaviour.shape != rewards.shape:
            raise ValueError(f"behaviour must be {list(rewards.shape)}, got {list(behaviour.shape)}")
        if not 0 < gamma < 1:
            raise ValueError(f"gamma must lie strictly between 0 and 1, got {gamma}")
        self.num_states, self.num_actions = rewards.shape
        self.transitions = _distributions("transitions", transitions)
        self.rewards = rewards.double()
        self.gamma = gamma
        uniform = torch.full_like(self.rewards, 1 / self.num_actions)
        self.behaviour = uniform if behaviour is None else _distributions("behaviour", behaviour)

    def chain(self, policy: Tensor) -> Tensor:
        """The `[S, S]` Markov chain that a `[S, A]` policy induces."""
        return torch.einsum("sa,san->sn", policy, self.transitions)

    def second_eigenvalue(self) -> float:
        """`|lambda_2|` of the behaviour policy's chain."""
        moduli = torch.linalg.eigvals(self.chain(self.behaviour)).abs().sort(descending=True).values
        return float(moduli[1]) if self.num_states > 1 else 0.0

    def action_values(self, policy: Tensor) -> Tensor:
        """`Q[S, A]` of a `[S, A]` policy."""
        values = torch.linalg.solve(self._bellman_matrix(policy), (policy * self.rewards).sum(-1))
        return self.rewards + self.gamma * self.transitions @ values

    def visitation(self, policy: Tensor) -> Tensor:
        """The `[S]` discounted frequency of each state, which sums to 1."""
        start = policy.new_full((self.num_states,), 1 / self.num_states)
        return (1 - self.gamma) * torch.linalg.solve(self._bellman_matrix(policy).T, start)

    def _bellman_matrix(self, policy: Tensor) -> Tensor:
        return torch.eye(self.num_states).to(policy) - self.gamma * self.chain(policy)


def _distributions(name: str, rows: Tensor) -> Tensor:
    rows = rows.double()
    totals = rows.sum(-1, keepdim=True)
    if not ((rows >= 0).all() and ((totals - 1).abs() < 1e-4).all()):
        raise ValueError(f"{name} must be non-negative and sum to 1 over the last dimension")
    # Rounding left over from float32 would put a floor under the variance of deep trees.
    return rows / totals
