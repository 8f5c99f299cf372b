"""SoftTreeMax as its definition reads: every path on its own, in plain Python."""

from typing import NamedTuple

import torch


class Path(NamedTuple):
    first_action: int
    probability: float
    reward: float
    observation: torch.Tensor | None  # None once terminated


def enumerate_paths(successors, state, observation, num_actions, depth, gamma, behaviour=None, hold=1):
    """`successors(state, observation, action)` yields (probability, state, observation, reward, ended)."""
    paths = []

    def walk(state, observation, first, probability, reward, level, held=None):
        if level == depth or observation is None:
            paths.append(Path(first, probability, reward, observation))
            return
        policy = behaviour(observation) if behaviour else [1 / num_actions] * num_actions
        chooses = level % hold == 0
        for action in range(num_actions) if chooses else [held]:
            for chance, child, seen, gained, ended in successors(state, observation, action):
                weight = chance * (policy[action] if level and chooses else 1)
                if weight:
                    total = reward + gamma**level * gained
                    began = first if level else action
                    walk(
                        child, None if ended else seen, began, probability * weight, total, level + 1, action
                    )

    walk(state, observation, None, 1.0, 0.0, 0)
    return paths


def logits_of(paths, network, depth, gamma, variant, beta):
    seen = [path.observation for path in paths if path.observation is not None]
    outputs = iter(network(torch.stack(seen)).double() if seen else ())
    sums = {}
    for path in paths:
        theta = torch.zeros(1, dtype=torch.float64) if path.observation is None else next(outputs)
        score = beta * (path.reward / gamma**depth + theta)
        term = score if variant == "cumulative" else score.exp()
        sums[path.first_action] = sums.get(path.first_action, 0) + path.probability * term.mean()
    logits = torch.stack([sums[action] for action in sorted(sums)])
    return logits if variant == "cumulative" else logits.log()


def gradients(logits, parameters):
    """The gradient of a fixed, uneven mix of the logits."""
    weights = torch.linspace(-1, 2, logits.numel(), dtype=logits.dtype).view_as(logits)
    parameters = list(parameters)
    if not logits.requires_grad:
        return [torch.zeros_like(parameter) for parameter in parameters]
    return list(torch.autograd.grad((logits * weights).sum(), parameters, materialize_grads=True))
