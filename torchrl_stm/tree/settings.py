"""The options of an expansion, checked once."""

import math
import numbers
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

from tensordict.nn import TensorDictModuleBase
from torch import Tensor

from torchrl_stm.tree.policies import Role, check_network, reading_of

Prune: TypeAlias = Literal["topk", "sample", "unbiased"]
Weigh: TypeAlias = Literal["score", "rank"]
Network: TypeAlias = Callable[[Any], Tensor]
Proposal: TypeAlias = Callable[[Any], Any]  # gives a distribution, or is a stock policy

NETWORK_ROLES: dict[str, Role] = {"scorer": "score", "behaviour": "logits", "proposal": "distribution"}

# The plain values that shape a rolling tree, in the order in which they are shown.
ROLLING_OPTIONS = (
    "depth",
    "hold",
    "max_width",
    "beta",
    "weigh",
    "novelty",
    "switch",
    "persist",
    "budget",
    "gamma",
)
_MOST_DEPTH = 10_000  # Each new level walks all the others, so a deeper first tree takes very long.


@dataclass(frozen=True, kw_only=True, eq=False)
class TreeSettings:
    """The arguments of `TreeExpansionTransform` that shape the tree; they are documented there."""

    depth: int
    hold: int = 1
    gamma: float = 0.99
    max_width: int | None = 1024
    prune: Prune = "topk"
    scorer: Network | None = None
    behaviour: Network | Tensor | Sequence[float] | None = None
    candidates: int | None = None
    proposal: Proposal | None = None
    merge: bool = True
    reuse: bool = True

    def __post_init__(self) -> None:
        check_integer("depth", self.depth, minimum=0)
        check_integer("hold", self.hold, minimum=1)
        if self.max_width is not None:
            check_integer("max_width", self.max_width, minimum=1)
        check_gamma(self.gamma)
        if self.gamma**self.depth < 1e-30:
            raise ValueError(
                f"gamma ** -depth overflows for gamma={self.gamma} and depth={self.depth}. "
                "Raise gamma or lower depth."
            )
        if self.prune not in get_args(Prune):
            raise ValueError(f"prune must be one of {get_args(Prune)}, got {self.prune!r}.")
        if self.scorer is not None and not callable(self.scorer):
            raise TypeError(f"scorer must be a module over observations, got {type(self.scorer).__name__}.")
        if self.candidates is not None:
            self._check_candidates(self.candidates)
        elif self.proposal is not None:
            raise ValueError("proposal needs candidates, the number of actions to draw from it.")
        for name, role in NETWORK_ROLES.items():
            check_network(name, getattr(self, name), role)

    def discount(self, depth: int) -> float:
        # A NumPy scalar would change the rewards' dtype.
        return float(self.gamma) ** depth

    def _check_candidates(self, candidates: int) -> None:
        check_integer("candidates", candidates, minimum=1)
        if self.depth == 0:
            raise ValueError("candidates needs a depth of at least 1: only their futures tell them apart.")
        if self.behaviour is not None:
            raise ValueError("behaviour is for discrete actions. With candidates, paths follow the proposal.")
        draws = self.proposal is None or callable(self.proposal)
        if isinstance(self.proposal, TensorDictModuleBase):
            draws = reading_of(self.proposal, "proposal", "distribution").gives_distribution
        if not draws:
            raise TypeError(
                "proposal must be a module from observations to a distribution, or a ProbabilisticActor, "
                f"got {type(self.proposal).__name__}."
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class RollingSettings(TreeSettings):
    """The arguments of `RollingTreeTransform` that shape the tree; they are documented there."""

    beta: float = 1.0
    weigh: Weigh = "score"
    novelty: float = 0.0
    switch: float = 0.0
    persist: float = 0.0
    budget: float = 1.5
    explore: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.depth == 0 or self.depth % self.hold:
            raise ValueError(
                f"A rolling tree grows a whole stretch at a time, so depth={self.depth} must be a positive "
                f"multiple of hold={self.hold}."
            )
        if self.depth > _MOST_DEPTH:
            raise ValueError(f"depth={self.depth} is above the {_MOST_DEPTH:,} that a rolling tree takes.")
        _check_number("beta", self.beta, 0)
        _check_number("novelty", self.novelty, 0)
        _check_number("switch", self.switch, 0, 1)
        _check_number("persist", self.persist, 0, 1)
        if self.persist == 1:
            raise ValueError("persist=1 would keep a path to its action for ever. It must be below 1.")
        _check_number("budget", self.budget, 1)
        if self.weigh not in get_args(Weigh):
            raise ValueError(f"weigh must be one of {get_args(Weigh)}, got {self.weigh!r}.")
        for name in "switch", "persist":
            if getattr(self, name) and self.candidates is not None:
                raise ValueError(f"{name} is for discrete actions. With candidates, change hold instead.")
        _check_number("explore", self.explore, 0, 1)
        if self.explore and self.behaviour is None:
            raise ValueError("explore mixes a uniform policy into behaviour, so it needs a behaviour.")
        if self.switch and self.max_width is None:
            raise ValueError("switch draws among more paths than any tree can hold, so it needs a max_width.")


def _check_number(name: str, value: float, low: float, high: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not (low <= value <= high and math.isfinite(value)):
        limits = f"finite and at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be {limits}, got {value!r}.")


def check_gamma(gamma: float) -> None:
    if not 0 < gamma <= 1:
        raise ValueError(f"gamma must be above 0 and at most 1, got {gamma!r}.")


def check_integer(name: str, value: int, *, minimum: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if operator.index(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
