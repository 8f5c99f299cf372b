"""The forward model of a `SerialEnv` or `ParallelEnv`, for a transform outside it."""

from collections.abc import Sequence
from typing import Any

import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.envs import EnvBase, ParallelEnv, SerialEnv

from torchrl_stm.models.adapter import Relay, joint_key
from torchrl_stm.models.parallel.workers import Arguments, ParallelWorkers, Resolve, SerialWorkers
from torchrl_stm.tree.protocol import Rollout, States


class BatchedModel(Relay[TensorDictBase]):
    """Each worker steps its own states, with its own env's model, transforms and random stream."""

    def __init__(self, env: SerialEnv | ParallelEnv, resolve: Resolve) -> None:
        self._workers = (ParallelWorkers if isinstance(env, ParallelEnv) else SerialWorkers)(env, resolve)
        self._env, self._count = env, env.num_workers
        self._device = env.device or torch.device("cpu")
        self._streams: Sequence[Tensor | None] = [None] * self._count
        first, *others = traits = self._ask_all("traits")
        # Workers may differ in this: it only says how they are best called.
        self._has_own_rollout = min(each.pop("_has_own_rollout") for each in traits)
        for name, value in first.items():
            if differing := [other[name] for other in others if other[name] != value]:
                raise ValueError(
                    f"The workers of this {type(env).__name__} differ in {name} ({value} and "
                    f"{differing[0]}), so their trees cannot be batched."
                )
            setattr(self, name, value)

    def reseed(self, streams: Tensor) -> None:
        self._streams = [part.clone() for part in streams.chunk(self._count)]

    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> TensorDictBase:
        rows = tensordict.select(*self.state_keys).unbind(0)
        arguments = {index: (row.clone(), self._streams[index]) for index, row in enumerate(rows)}
        replies = self._ask("capture", arguments)
        self._worker_device = _device_of(replies[0][0])
        return TensorDict.cat([self._labelled(states, key, at) for at, (states, key) in enumerate(replies)])

    def rollout(self, states: TensorDictBase, actions: Tensor, frames_from: int = 0) -> Rollout:
        owners, device = states["worker"], self._worker_device
        rows = {index: (owners == index).nonzero()[:, 0] for index in owners.unique().tolist()}
        arguments = {
            index: (states["inner"][own].to(device), actions[own].to(device), frames_from)
            for index, own in rows.items()
        }
        parts = [
            rollout._replace(states=self._labelled(rollout.states, key, index))
            for index, (rollout, key) in zip(rows, self._ask("rollout", arguments), strict=True)
        ]
        places = torch.cat(list(rows.values())).argsort().unsqueeze(1)

        def in_order(pieces: tuple[Any, ...]) -> Any:
            if any(piece is None for piece in pieces):
                return None
            joined = torch.cat(pieces).to(self._device)
            each = len(joined) // len(places)
            return joined[(places * each + torch.arange(each, device=places.device)).flatten()]

        return Rollout._make(map(in_order, zip(*parts, strict=True)))

    def merge_key(self, states: TensorDictBase) -> Tensor | None:
        return joint_key(states.get("key", None), states["worker"])

    def keep(self, states: TensorDictBase) -> None:
        inner, owners = states["inner"].to(self._worker_device), states["worker"].to(self._worker_device)
        self._ask("keep", {index: (inner[owners == index],) for index in range(self._count)})

    def copies(self) -> list[Any]:
        # Those of a closed env went with its workers, and its next trees follow a reset.
        return [] if self._env.is_closed else self._ask_all("copies")

    def restore(self, copies: list[Any]) -> None:
        self._ask("restore", {index: (own,) for index, own in enumerate(copies)})

    def root_stacks(self, env: EnvBase) -> Tensor:
        return torch.cat(self._ask_all("root_stacks")).to(self._device)

    def _ask(self, method: str, arguments: Arguments) -> list[Any]:
        if self._env.is_closed:
            self._env.start()
        return self._workers.call(method, arguments)

    def _ask_all(self, method: str) -> list[Any]:
        return self._ask(method, dict.fromkeys(range(self._count), ()))

    def _labelled(self, states: States, key: Tensor | None, index: int) -> TensorDictBase:
        entries: dict[str, Any] = {"inner": states, "worker": torch.full((len(states),), index)}
        if key is not None:
            entries["key"] = joint_key(key)
        return TensorDict(entries, [len(states)], device=self._device)


def _device_of(states: States) -> torch.device | None:
    return (states if isinstance(states, Tensor) else next(iter(states.values(True, True)))).device
