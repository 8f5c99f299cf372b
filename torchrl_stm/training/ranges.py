"""The values that a flag may take."""

import math
import typing
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from torchrl_stm.training.errors import UsageError


@dataclass(frozen=True)
class Range:
    """The values that a number may take. `above` excludes `low` itself."""

    low: float
    high: float = math.inf
    above: bool = False

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high and value != math.inf and not (self.above and value == self.low)

    def __str__(self) -> str:
        lower = f"above {self.low}" if self.above else f"at least {self.low}"
        return lower if self.high == math.inf else f"{lower} and at most {self.high}"


COUNT, POSITIVE, NON_NEGATIVE, FRACTION = Range(1), Range(0, above=True), Range(0), Range(0, 1)
SEED, SIZE, DEPTH, HOLD = Range(0, 2**63 - 1), Range(1, 2**31 - 1), Range(0, 10_000), Range(1, 10_000)
_KINDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text", Path: "a path"}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def hints_of(options: type) -> dict[str, Any]:
    return typing.get_type_hints(options, include_extras=True)


def parts_of(hint: Any) -> tuple[Any, tuple[Any, ...], list[Any]]:
    """The type or `Literal`, the members of its union or its choices, and its annotations."""
    hint, *notes = typing.get_args(hint) if typing.get_origin(hint) is Annotated else (hint,)
    members, origin = typing.get_args(hint), typing.get_origin(hint)
    if origin in (Literal, dict):
        return origin, members, notes
    if members and typing.get_origin(members[0]) is Literal:
        return Literal, (*typing.get_args(members[0]), *members[1:]), notes
    return members[0] if members else hint, members, notes


def check_fields(options: Any, skip: tuple[str, ...] = ()) -> None:
    """Check each field of a dataclass against its type and its `Range`."""
    for name, hint in hints_of(type(options)).items():
        if name not in skip:
            check_value(flag(name), getattr(options, name), hint)


def check_value(name: str, value: Any, hint: Any) -> None:
    kind, members, notes = parts_of(hint)
    if isinstance(value, bool | None) and type(value) in members:
        return
    if kind is Literal:
        if value not in (choices := [choice for choice in members if isinstance(choice, str)]):
            raise UsageError(f"{name} must be one of {', '.join(choices)}, got {value!r}")
        return
    accepted: Any = (int, float) if kind is float else kind
    if not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool):
        raise UsageError(f"{name} must be {_KINDS.get(kind, 'a dict')}, got {value!r}")
    for limits in notes:
        if isinstance(limits, Range) and value not in limits:
            raise UsageError(f"{name} must be {limits}, got {value}")
