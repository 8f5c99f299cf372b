"""Finds what a tree needs in a user's `TensorDictModule`: which parts to run, and what they read."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import torch
from tensordict import NestedKey, TensorDictBase, unravel_key
from tensordict.nn import (
    InteractionType,
    ProbabilisticTensorDictSequential,
    TensorDictModuleBase,
    TensorDictSequential,
    set_interaction_type,
)
from torch import Tensor, nn
from torchrl import modules
from torchrl.modules import DistributionalQValueModule, QValueModule

from torchrl_stm.tree import choices
from torchrl_stm.tree.choices import ActionTable, Part

Role: TypeAlias = Literal["score", "logits", "distribution"]
"""What is wanted: a score of the state or of each action, a logit for each action, or what to draw from."""

_STOCK_FORWARDS = (TensorDictSequential.forward, ProbabilisticTensorDictSequential.forward)
_EXPLORERS = (modules.EGreedyModule, modules.AdditiveGaussianModule, modules.OrnsteinUhlenbeckProcessModule)


@dataclass(frozen=True)
class Reading:
    """How a module is run for a role.

    Attributes:
        body: The parts that are run, in turn.
        heads: The parts that would choose an action. They are read and not run.
        out_key: The result, if there are no heads.
        in_keys: What must be given.
        mask_keys: The heads' masks, which may be left out.
    """

    name: str
    role: Role
    body: list[Any]
    heads: list[Any]
    out_key: NestedKey
    in_keys: list[NestedKey]
    mask_keys: list[NestedKey]

    @property
    def memory_keys(self) -> list[NestedKey]:
        """What it leaves for the next step, under `"next"`."""
        return [key for part in self.body for key in part.out_keys if _is_for_next(key)]

    @property
    def gives_distribution(self) -> bool:
        return bool(self.heads) and not isinstance(self.heads[0], QValueModule)

    def run(self, entries: TensorDictBase) -> TensorDictBase:
        for part in self.body:
            if choices.has_stock_distribution(part):
                # A draw would make a state's score differ between the tree and the loss.
                with set_interaction_type(InteractionType.DETERMINISTIC):
                    entries = part(entries)
            else:
                entries = part(entries)
        return entries

    def parts(self, entries: TensorDictBase) -> dict[NestedKey, Part]:
        """The distributions of the action's entries, from what `run` gave."""
        return {key: part for head in self.heads for key, part in choices.parts_of(head, entries).items()}

    def result(self, entries: TensorDictBase, actions: ActionTable) -> Any:
        """What the role asks for, from the `[N]` entries that `run` gave."""
        if not self.heads:
            return entries[self.out_key]
        if not self.gives_distribution:
            values = _action_values(self.heads[0], entries)
            wants_all = self.role != "score" or _selects_action_values(self.heads[0], self.out_key)
            return values if wants_all else values.amax(-1, keepdim=True)
        parts = self.parts(entries)
        if self.role != "distribution":
            return choices.joint_logits(parts, actions, self.name, masked=self.role == "logits")
        if len(parts) > 1:
            raise TypeError(f"{self.name} must draw an action of one entry, but it draws {list(parts)}.")
        return next(iter(parts.values())).build()


def reading_of(
    module: TensorDictModuleBase, name: str, role: Role = "score", out_key: NestedKey | None = None
) -> Reading:
    """A module with a policy and a critic gives the policy, unless a score is wanted and it comes last."""
    if out_key is None:
        written = module.out_keys
        out_key = next((key for key in reversed(written) if not _is_for_next(key)), written[-1])
    parts = _parts(module, role)
    heads = [part for part in parts if _is_head(part, role)]
    if not heads:  # It is run whole.
        return Reading(name, role, [module], [], out_key, list(module.in_keys), [])
    wants_policy = role != "score" or any(out_key in head.out_keys for head in heads)
    body, heads, needed = _needed_parts(name, parts, role, None if wants_policy else out_key)
    read = [key for part in body for key in _keys(part.in_keys)]
    masks = [key for head in heads for key in _mask_keys(head, role) if key in needed and key not in read]
    return Reading(name, role, body, heads, out_key, [key for key in needed if key not in masks], masks)


def _needed_parts(
    name: str, parts: list[Any], role: Role, out_key: NestedKey | None
) -> tuple[list[Any], list[Any], list[NestedKey]]:
    """The body, the heads and the inputs that lead to `out_key`, or without one to the action."""
    # Whether each key is still to be given. A group of entries may be filled by several parts.
    needed: dict[NestedKey, bool] = {} if out_key is None else {out_key: True}
    body: list[Any] = []
    heads: list[Any] = []
    unused: list[Any] = []
    for part in reversed(parts):
        writes = _keys(part.out_keys)
        whole = [key for key in needed if any(is_within(key, written) for written in writes)]
        filled = [key for key in needed if any(is_within(written, key) for written in writes)]
        if whole or filled:
            body.insert(0, part)
        elif out_key is None and _is_head(part, role):
            _check_action_is_kept(name, part, unused)
            heads.insert(0, part)
        else:
            unused.append(part)
            continue
        needed = {key: is_open and key not in filled for key, is_open in needed.items() if key not in whole}
        reads = dict.fromkeys(_keys(part.in_keys), True)
        needed = reads | needed | reads  # in the order in which they are read
    return body, heads, [key for key, is_open in needed.items() if is_open]


def is_within(key: NestedKey, group: NestedKey) -> bool:
    path, start = ((each,) if isinstance(each, str) else each for each in (key, group))
    return path[: len(start)] == start


def check_network(name: str, network: object, role: Role = "score", *, at_root: bool = False) -> None:
    """Refuses what cannot play `role`. Only at the root is there a memory to go on from."""
    running: list[Any] = [network]
    if isinstance(network, TensorDictModuleBase):
        reading = reading_of(network, name, role)
        running = [] if at_root else reading.body + reading.heads
        if "action" in reading.in_keys and not at_root:
            raise TypeError(
                f"{name} reads 'action', but it is run on observations alone. Give a network that scores a "
                "state, or all of its actions at once."
            )
        for head in reading.heads if role != "distribution" else ():
            choices.refuse_continuous(name, getattr(head, "distribution_class", None))
    elif hasattr(network, "get_dist") and hasattr(network, "in_keys"):
        raise TypeError(
            f"{name} is an actor inside {type(network).__name__}, which hides its parts. Give the actor "
            "itself, and compile the network that is in it."
        )
    if (found := recurrent_name(running)) is None:
        return
    if at_root:
        raise TypeError(
            f"{name} has {found} inside a plain module, which cannot pass its memory on. Join the policy's "
            "parts with a TensorDictSequential."
        )
    raise TypeError(
        f"{name} is recurrent ({found}), but it is run on single observations, which have no memory. Give "
        "the recurrent policy to SoftTreeMaxActor as root_net, and use a network without memory here. "
        "CatFrames before the tree shows such a network the last few steps."
    )


def recurrent_name(networks: Iterable[object]) -> str | None:
    """The class of a part that carries something from step to step."""
    found: str | None = None
    for part in (part for net in networks if isinstance(net, nn.Module) for part in net.modules()):
        if hasattr(kind := type(part), "recurrent_mode"):
            return str(kind.__name__)
        if isinstance(part, TensorDictModuleBase) and stores_memory(part):
            inner = getattr(part, "module", part)
            named: object = part if isinstance(inner, nn.ModuleList | nn.ModuleDict) else inner
            found = type(named).__name__
    return found


def stores_memory(part: TensorDictModuleBase) -> bool:
    ahead = [unravel_key(key[1:]) for key in getattr(part, "out_keys", ()) if _is_for_next(key)]
    return any(key in part.in_keys for key in ahead)


def _is_for_next(key: NestedKey) -> bool:
    return isinstance(key, tuple) and len(key) > 1 and key[0] == "next"


def _keys(keys: Iterable[NestedKey]) -> list[NestedKey]:
    return [unravel_key(key) for key in keys]


def _parts(module: Any, role: Role) -> list[Any]:
    """Opens the stock sequences that have a head. Any other module stays whole, with its hooks."""
    if not _is_stock_sequence(module):
        return [module]
    children = module.module.values() if isinstance(module.module, nn.ModuleDict) else module.module
    parts = [part for child in children for part in _parts(child, role)]
    return parts if any(_is_head(part, role) for part in parts) else [module]


def _is_stock_sequence(module: object) -> bool:
    kind: Any = type(module)
    return kind.forward in _STOCK_FORWARDS and all(
        getattr(kind, method, None) in (None, getattr(ProbabilisticTensorDictSequential, method))
        for method in ("get_dist", "get_dist_params")
    )


def _is_head(part: object, role: Role) -> bool:
    if isinstance(part, modules.Actor):  # Its get_dist only wraps its output.
        return role == "distribution"
    return isinstance(part, QValueModule) or hasattr(part, "get_dist")


def _check_action_is_kept(name: str, head: Any, later: list[Any]) -> None:
    action_keys = {"action", *getattr(head, "dist_sample_keys", head.out_keys[:1])}
    for part in later:
        if not isinstance(part, _EXPLORERS) and action_keys & set(part.out_keys):
            raise TypeError(
                f"In {name}, {type(part).__name__} changes the action after it is chosen, which a tree "
                "cannot follow. Give the actor alone, with a distribution over the env's own actions."
            )


def _mask_keys(head: Any, role: Role) -> list[NestedKey]:
    if isinstance(head, QValueModule):  # A state's best value depends on its mask.
        return [] if role == "score" else _keys(head.in_keys[1:])
    if not choices.has_stock_distribution(head):
        return []
    return [key for name, key in choices.argument_keys(head).items() if name in choices.MASK_ARGUMENTS]


def _selects_action_values(head: QValueModule, out_key: NestedKey) -> bool:
    return out_key == head.action_value_key and not isinstance(head, DistributionalQValueModule)


def _action_values(head: QValueModule, entries: TensorDictBase) -> Tensor:
    values = entries[head.action_value_key]
    if isinstance(head, DistributionalQValueModule):
        values = torch.einsum("nka,k->na", values.exp(), head.support.to(values))
    if head.action_mask_key is not None and (mask := entries.get(head.action_mask_key, None)) is not None:
        values = choices.only(mask.bool(), values)
    return choices.combined(list(values.split(head.var_nums, -1))) if head.var_nums else values
