"""Looks up the user's rule for a transform, and words the refusal of one that has none."""

from collections.abc import Mapping
from typing import Any, NoReturn

from torchrl.envs import Transform

from torchrl_stm.models.adapter import LeafRule


def rule_for(transform: Transform, rules: Mapping[Any, LeafRule]) -> LeafRule | None:
    """A function's own rule, or that of the transform's nearest class."""
    candidates = [getattr(transform, "func", None), *type(transform).__mro__]
    return next((rule for key in candidates for named, rule in rules.items() if named == key), None)


def name_of(transform: Transform) -> str:
    function = getattr(transform, "func", None)
    return type(transform).__name__ if function is None else getattr(function, "__name__", repr(function))


def refuse(transform: Transform, reason: str, advice: str, *, place: str = "before") -> NoReturn:
    name = name_of(transform)
    raise TypeError(
        f"{name} comes {place} the tree's transform and {reason}; the leaves cannot follow it. {advice} "
        "If the tree should ignore it, or the ForwardModel that you pass as model= does its work, pass "
        f'leaf_transforms={{{name}: "skip"}}.'
    )


def apply_advice(transform: Transform) -> str:
    return (
        "If it keeps no state and treats each row alone, pass "
        f'leaf_transforms={{{name_of(transform)}: "apply"}} to TreeExpansionTransform.'
    )
