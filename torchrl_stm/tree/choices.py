"""From the distribution of a stock policy to one logit for each of a tree's actions."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import torch
from tensordict import NestedKey, TensorDictBase, unravel_key
from tensordict.nn import CompositeDistribution, ProbabilisticTensorDictModule
from tensordict.nn import distributions as tensordict_distributions
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints
from torchrl import modules

ActionTable: TypeAlias = Callable[[], Tensor | TensorDictBase | None]
"""Gives `[A, *action]`, each action as the env takes it, or `None` if they are not known."""

MASK_ARGUMENTS = ("mask", "indices")
# These take their logits as they are. A subclass may not, so its distribution is built.
_CATEGORICAL = (
    distributions.Categorical,
    distributions.OneHotCategorical,
    distributions.OneHotCategoricalStraightThrough,
    modules.OneHotCategorical,
    modules.MaskedCategorical,
    modules.MaskedOneHotCategorical,
)
# These do not say so by their class's `support`.
_CONTINUOUS = (
    distributions.Uniform,
    modules.Delta,
    modules.IndependentNormal,
    modules.TanhDelta,
    modules.TanhNormal,
    modules.TruncatedNormal,
    tensordict_distributions.Delta,
)


class Part(NamedTuple):
    """The distribution of one action entry, not yet built. A mask that nothing supplied is `None`."""

    kind: Callable[..., Distribution]
    arguments: dict[str, Any]

    def build(self, *, masked: bool = True) -> Distribution:
        arguments = dict(self.arguments)
        for name in MASK_ARGUMENTS:
            if name in arguments and (arguments[name] is None or not masked):
                scores = next(given for key, given in arguments.items() if key not in MASK_ARGUMENTS)
                every = torch.arange(scores.shape[-1], device=scores.device).expand(scores.shape)
                arguments[name] = every >= 0 if name == "mask" else every.contiguous()
        if isinstance(mask := arguments.get("mask"), Tensor):
            arguments["mask"] = mask.bool()  # Gymnasium's are int8.
        return self.kind(**arguments)


def argument_keys(head: ProbabilisticTensorDictModule) -> dict[str, NestedKey]:
    """Where each argument of the head's distribution is read."""
    names = (name if isinstance(name, str) else name[-1] for name in head.dist_keys)
    return dict(zip(names, map(unravel_key, head.in_keys), strict=True))


def has_stock_distribution(head: object) -> bool:
    return getattr(type(head), "get_dist", None) is ProbabilisticTensorDictModule.get_dist


def parts_of(head: Any, entries: TensorDictBase) -> dict[NestedKey, Part]:
    """The distributions that `head` would draw from, by the keys of their actions."""
    if not has_stock_distribution(head):
        return _built_parts(head.get_dist(entries), head.out_keys[0])
    arguments = {name: entries.get(key, None) for name, key in argument_keys(head).items()}
    arguments.update(head.distribution_kwargs)
    if head.distribution_class is not CompositeDistribution:
        return {head.dist_sample_keys[0]: Part(head.distribution_class, arguments)}
    names, extras = (arguments.get(option) or {} for option in ("name_map", "extra_kwargs"))
    return {
        unravel_key(names.get(name, name)): Part(kind, {**arguments["params"][name], **extras.get(name, {})})
        for name, kind in arguments["distribution_map"].items()
    }


def _built_parts(built: Distribution, key: NestedKey) -> dict[NestedKey, Part]:
    each = built.dists if isinstance(built, CompositeDistribution) else {key: built}
    return {name: Part(lambda part=part: part, {}) for name, part in each.items()}


def in_action_order(keys: Any) -> list[NestedKey]:
    """As in an env's `action_keys`, by which a tree numbers its combinations."""
    return sorted(keys, key=lambda key: (1, key) if isinstance(key, str) else (len(key), ".".join(key)))


def joint_logits(parts: Mapping[NestedKey, Part], actions: ActionTable, name: str, *, masked: bool) -> Tensor:
    """`[N, A]`, over all combinations of the choices, the last changing fastest."""
    choices: list[Tensor] = []
    for key in in_action_order(parts):
        if (logits := _logits(parts[key], name, masked)) is None:
            return _enumerated(parts, actions(), name, masked)
        choices += logits.flatten(1, -2).unbind(1) if logits.ndim > 2 else [logits]
    return combined(choices)


def combined(choices: list[Tensor]) -> Tensor:
    """The sums of one column from each of the `[N, n]` choices."""
    joint = choices[0]
    for choice in choices[1:]:
        joint = (joint[:, :, None] + choice[:, None]).flatten(1).clamp_min(torch.finfo(joint.dtype).min)
    return joint


def only(legal: Tensor | None, logits: Tensor) -> Tensor:
    # The lowest number gives a probability of exactly 0, and unlike -inf no NaN in a divergence.
    return logits if legal is None else logits.where(legal, torch.finfo(logits.dtype).min)


def _logits(part: Part, name: str, masked: bool) -> Tensor | None:
    """`[N, *choices, n]`, or `None` for a distribution of another kind."""
    given, is_binary = part.arguments, part.kind is distributions.Bernoulli
    if is_binary or part.kind in _CATEGORICAL:
        logits, chances = given.get("logits"), given.get("probs")
    else:
        built = part.build(masked=False)
        refuse_continuous(name, built)
        base: Any = unwrapped(built)
        is_binary = isinstance(base, distributions.Bernoulli)
        if not (is_binary or isinstance(base, _CATEGORICAL)):
            return None
        logits, chances = base.logits, None
    if logits is None:
        assert chances is not None
        chances = torch.stack([1 - chances, chances], -1) if is_binary else chances
        chances = chances / chances.sum(-1, keepdim=True)
        logits = chances.clamp_min(torch.finfo(chances.dtype).tiny).log()
    elif is_binary:
        logits = torch.stack([torch.zeros_like(logits), logits], -1)
    return only(_legal(given, logits), logits) if masked else logits


def _legal(arguments: dict[str, Any], logits: Tensor) -> Tensor | None:
    if (indices := arguments.get("indices")) is not None:
        every = torch.arange(logits.shape[-1], device=logits.device)
        return (indices[..., None] == every).any(-2) & (every != arguments.get("padding_value"))
    mask = arguments.get("mask")
    return None if mask is None else mask.bool()


def _enumerated(
    parts: Mapping[NestedKey, Part], table: Tensor | TensorDictBase | None, name: str, masked: bool
) -> Tensor:
    """Asks a distribution of the user's own for the log-probability of each action."""
    built = {key: part.build(masked=masked) for key, part in parts.items()}
    if table is None:
        kinds = ", ".join(type(part).__name__ for part in built.values())
        raise TypeError(f"{name} draws from {kinds}, which gives logits only for a tree's discrete actions.")
    terms = []
    for key, distribution in built.items():
        own: Any = table if isinstance(table, Tensor) else table[key]
        rows, device = distribution.batch_shape[0], _device(parts[key], own)
        each = own.to(device)[:, None].expand(-1, rows, *own.shape[1:])
        terms.append(log_probabilities(distribution, each).reshape(len(own), rows, -1).sum(2).T)
    return torch.stack(terms).sum(0)


def _device(part: Part, otherwise: Tensor) -> torch.device:
    return next((given for given in part.arguments.values() if isinstance(given, Tensor)), otherwise).device


def log_probabilities(distribution: Distribution, actions: Tensor) -> Tensor:
    """`log_prob`, for actions in the env's dtype."""
    base = unwrapped(distribution)
    is_binary = isinstance(base, distributions.Bernoulli)
    return distribution.log_prob(actions.to(base.logits.dtype) if is_binary else actions)  # type: ignore[attr-defined]


def unwrapped(distribution: Distribution) -> Distribution:
    while isinstance(distribution, distributions.Independent):
        distribution = distribution.base_dist
    return distribution


def is_one_choice(distribution: Distribution) -> bool:
    return isinstance(distribution, _CATEGORICAL) and len(distribution.batch_shape) == 1


def is_continuous(kind: Any) -> bool:
    """Of a distribution or its class. False if it does not say."""
    if issubclass(kind if isinstance(kind, type) else type(kind), _CONTINUOUS):
        return True
    try:
        return isinstance(support := kind.support, constraints.Constraint) and not support.is_discrete
    except (AttributeError, NotImplementedError):
        return False


def refuse_continuous(name: str, kind: Any) -> None:
    if is_continuous(kind):
        raise TypeError(
            f"{name} draws continuous actions from {getattr(kind, '__name__', type(kind).__name__)}, so it "
            "has no score for a state or for each action. Give it to the tree as proposal=, with "
            "candidates=, and score the leaves with a critic."
        )
