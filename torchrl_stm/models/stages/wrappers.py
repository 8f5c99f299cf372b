"""Models that do to another model's rollouts what one transform does to the env's."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from tensordict import NestedKey, TensorDict, TensorDictBase
from torch import Tensor
from torchrl.envs import CatFrames, EnvBase, TerminateTransform, Transform

from torchrl_stm._compat import output_function, stacked_frames
from torchrl_stm.kernels.arrays import to_array, to_tensor
from torchrl_stm.kernels.hashing import first_equal, hash_rows
from torchrl_stm.models.adapter import Wrapper, joint_key, observed
from torchrl_stm.models.stages.normalisers import Normaliser
from torchrl_stm.models.stages.rules import refuse
from torchrl_stm.tree.protocol import ForwardModel, ObservationKey, Rollout, States

RowFunction: TypeAlias = Callable[[Tensor], Tensor]

# A full-size screen in floats takes 400 kB, and a level can have thousands.
_FRAME_BYTES_AT_ONCE = 2**22
_WORTH_MERGING_BYTES = 2**12


class _OfFrames(Wrapper):
    """Changes a rollout's frames alone, if it has any."""

    def rollout(self, states: States, actions: Tensor, frames_from: int = 0) -> Rollout:
        rollout = self.inner.rollout(states, actions, frames_from)
        if frames_from == actions.shape[1]:
            return rollout._replace(frames=None)
        return rollout._replace(frames=self._change(rollout.frames, len(rollout.states)))

    @abstractmethod
    def _change(self, frames: Any, paths: int) -> Any: ...


class MappedFrames(_OfFrames):
    """Passes each new frame, of `frame_shape`, through `functions`."""

    def __init__(self, inner: ForwardModel, function: RowFunction, frame_shape: torch.Size) -> None:
        super().__init__(inner)
        self.functions, self.frame_shape = [function], frame_shape

    def _change(self, frames: Tensor, paths: int) -> Tensor:
        frames = frames.reshape(-1, *self.frame_shape)
        if not frames.is_cpu or frames[0].nbytes < _WORTH_MERGING_BYTES:
            return self._map(frames)
        distinct, places = to_tensor(first_equal(to_array(hash_rows(frames)))).unique(return_inverse=True)
        parts = distinct.split(max(1, _FRAME_BYTES_AT_ONCE // frames[0].nbytes))
        return torch.cat([self._map(frames[part]) for part in parts])[places]

    def root_stacks(self, env: EnvBase) -> Tensor:
        return self._map(super().root_stacks(env))

    def _map(self, frames: Tensor) -> Tensor:
        for function in self.functions:
            frames = function(frames)
        return frames


class OneEntry(_OfFrames):
    """Shows one entry of several to the stages above it, and keeps the others for `AllEntries`."""

    def __init__(self, inner: ForwardModel, key: NestedKey) -> None:
        super().__init__(inner)
        self.observation_key = key

    def _change(self, frames: TensorDictBase, paths: int) -> Tensor:
        self.entries = frames
        return frames[self.observation_key]


class AllEntries(_OfFrames):
    """Gives `inner`'s observations, of `shape`, as the entry `key` beside those that `below` has kept."""

    def __init__(
        self, inner: ForwardModel, key: NestedKey, shape: torch.Size, below: OneEntry | None
    ) -> None:
        super().__init__(inner)
        self._key, self._shape, self._below = key, shape, below

    def _change(self, frames: Tensor, paths: int) -> TensorDictBase:
        frames = frames.reshape(-1, *self._shape)
        if self._below is None:
            return TensorDict({self._key: frames}, [len(frames)])
        # A stage in between may have asked for more frames, to fill its stacks.
        return _last_rows(self._below.entries, paths, len(frames) // paths).copy().set(self._key, frames)


class MappedEntries(_OfFrames):
    def __init__(self, inner: ForwardModel, function: Callable[[TensorDictBase], TensorDictBase]) -> None:
        super().__init__(inner)
        self._function = function

    def _change(self, frames: TensorDictBase, paths: int) -> TensorDictBase:
        return self._function(frames)


class MappedRewards(Wrapper):
    def __init__(self, inner: ForwardModel, function: RowFunction) -> None:
        super().__init__(inner)
        self._function = function

    def rollout(self, states: States, actions: Tensor, frames_from: int = 0) -> Rollout:
        rollout = self.inner.rollout(states, actions, frames_from)
        return rollout._replace(rewards=self._function(rollout.rewards.reshape(-1, 1)))


class Tuned(Wrapper):
    """Tells states apart by the numbers in `transforms` too, which may change between two trees.

    So a step is reused only while those are as they were. Comparing them would make a GPU's host wait.
    """

    def __init__(self, inner: ForwardModel, transforms: list[Transform]) -> None:
        super().__init__(inner)
        self._transforms = transforms

    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> States:
        parts = [part for each in self._transforms for part in (*each.buffers(), *each.parameters())]
        self._hashes = [hash_rows(part.reshape(1, -1)) for part in parts]
        return self.inner.capture(env, tensordict)

    def merge_key(self, states: States) -> Tensor | None:
        if (key := joint_key(self.inner.merge_key(states))) is None:
            return None
        return torch.cat([key, *(part.to(key.device).expand_as(key) for part in self._hashes)], 1)


class Stacked(Wrapper):
    """Leaves the stacking to the tree, so that leaves share their frames and `CatFrames` is only read."""

    def __init__(self, inner: ForwardModel, transform: CatFrames, key: NestedKey) -> None:
        super().__init__(inner)
        self.stack_size, self.stack_dim = transform.N, transform.dim
        self._transform, self._key = transform, key

    def root_stacks(self, env: EnvBase) -> Tensor:
        stacks = stacked_frames(self._transform, self._key)
        return stacks.reshape(-1, *stacks.shape[len(env.batch_size) :])


class _Carrying(Wrapper):
    """A state is the inner model's, and one more tensor."""

    def merge_key(self, states: TensorDictBase) -> Tensor | None:
        return joint_key(self.inner.merge_key(states["inner"]), states["carried"])

    def keep(self, states: TensorDictBase) -> None:
        super().keep(states["inner"])

    @staticmethod
    def _join(inner: States, carried: Tensor) -> TensorDictBase:
        return TensorDict({"inner": inner, "carried": carried}, [len(carried)])

    def _roll_inner(
        self, states: TensorDictBase, actions: Tensor, frames_from: int
    ) -> tuple[Rollout, Tensor]:
        carried = states["carried"].repeat_interleave(self.num_outcomes, 0)
        return self.inner.rollout(states["inner"], actions, frames_from), carried


class WholeStacks(_Carrying):
    """Gives whole observations, for a transform that treats the frames of a stack differently."""

    def __init__(self, inner: ForwardModel, shape: torch.Size) -> None:
        super().__init__(inner)
        self.stack_size, self.stack_dim = 1, 0
        self._dim = inner.stack_dim % len(shape) + 1
        self._frame = shape[inner.stack_dim] // inner.stack_size

    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> TensorDictBase:
        return self._join(self.inner.capture(env, tensordict), self._younger(self.root_stacks(env)))

    def rollout(self, states: TensorDictBase, actions: Tensor, frames_from: int = 0) -> Rollout:
        size, steps = self.inner.stack_size, actions.shape[1]
        first = max(0, frames_from - size + 1)
        rollout, earlier = self._roll_inner(states, actions, first)
        shape = earlier.narrow(self._dim, 0, self._frame).shape
        frames = rollout.frames.reshape(shape[0], steps - first, *shape[1:])
        # If `first` is above 0, there is a gap after `earlier`, and no stack that is wanted reaches it.
        film = torch.cat([earlier, *frames.unbind(1)], self._dim)
        stacks = [
            film.narrow(self._dim, (step - first) * self._frame, size * self._frame)
            for step in range(frames_from, steps)
        ]
        return rollout._replace(
            states=self._join(rollout.states, self._younger(film)),
            frames=torch.stack(stacks, 1).flatten(0, 1) if stacks else None,
        )

    def _younger(self, frames: Tensor) -> Tensor:
        """The newest frames, which stay in the next stack."""
        length = (self.inner.stack_size - 1) * self._frame
        return frames.narrow(self._dim, frames.shape[self._dim] - length, length).clone()


class Normalised(_Carrying):
    """Applies running statistics as they are now. They may be one env's own, so a state names its env."""

    def __init__(self, inner: ForwardModel, normaliser: Normaliser, field: str, shape: torch.Size) -> None:
        super().__init__(inner)
        self.reusable = False
        self._normaliser, self._field, self._shape = normaliser, field, shape

    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> TensorDictBase:
        states = self.inner.capture(env, tensordict)
        device = tensordict.device
        return self._join(states, torch.arange(len(states), device=device))

    def rollout(self, states: TensorDictBase, actions: Tensor, frames_from: int = 0) -> Rollout:
        rollout, envs = self._roll_inner(states, actions, frames_from)
        rollout = rollout._replace(states=self._join(rollout.states, envs))
        if self._field == "frames" and frames_from == actions.shape[1]:
            return rollout
        values = getattr(rollout, self._field).reshape(-1, *self._shape)
        changed: dict[str, Any] = {
            self._field: self._normaliser(values, envs.repeat_interleave(len(values) // len(envs)))
        }
        return rollout._replace(**changed)


class Applied(Wrapper):
    """Runs a transform that the user has declared to keep no state, on a batch of outcomes.

    Args:
        reads: The key of each field of `Outcomes` that it is given.
        writes: The key of each field afterwards.
        shape: Of one observation.
    """

    def __init__(
        self,
        inner: ForwardModel,
        transform: Transform,
        reads: dict[str, ObservationKey],
        writes: dict[str, ObservationKey],
        shape: torch.Size,
    ) -> None:
        super().__init__(inner)
        self.reusable, self._draws_globally = False, True
        self._transform, self._reads, self._writes, self._shape = transform, reads, writes, shape

    def rollout(self, states: States, actions: Tensor, frames_from: int = 0) -> Rollout:
        steps = actions.shape[1]
        if steps > 1 and "masks" in self._reads:  # A rollout has the masks of its last step only.
            return ForwardModel.rollout(self, states, actions, frames_from)
        # The transform may make any step's reward from that step's frame.
        first = 0 if "frames" in self._reads else frames_from
        below = self.inner.rollout(states if steps == 1 else states.clone(), actions, first)
        rollout = below._replace(**self.run(below._asdict()))
        if steps > 1 and (below.terminated.flatten().bool() & ~rollout.terminated.flatten().bool()).any():
            # It has taken a termination back, at which the inner model stopped.
            return ForwardModel.rollout(self, states, actions, frames_from)
        return rollout._replace(frames=_last_rows(rollout.frames, len(below.states), steps - frames_from))

    def run(self, fields: dict[str, Any]) -> dict[str, Any]:
        count = len(fields["rewards"])
        entries, shapes = TensorDict({}, [count]), {"frames": self._shape, "rewards": [1], "terminated": [1]}
        for name, key in self._reads.items():
            if isinstance(key, list):
                entries.update(fields[name].clone())
            elif (value := fields[name]) is not None:
                entries[key] = value.reshape(count, *shapes.get(name, value.shape[1:])).clone()
        if type(self._transform) is TerminateTransform:
            result = entries.set("terminated", entries["terminated"].bool() | self._stops(entries))
        else:
            result = output_function(self._transform)(entries)
        return {
            name: result.get(key, None) if name == "masks" else observed(result, key)
            for name, key in self._writes.items()
        }

    def _stops(self, entries: TensorDictBase) -> Tensor:
        stops = torch.as_tensor(self._transform.stop(entries), device=entries["terminated"].device)
        if stops.numel() != len(entries):
            advice = "Make its stop function give one flag for each row of a batch."
            refuse(self._transform, f"gives {stops.numel()} flags for {len(entries)} leaves", advice)
        return stops.bool().reshape(-1, 1)


class Repeated(Wrapper):
    """Holds each action for several steps of a model with one outcome, and adds up the rewards."""

    def __init__(self, inner: ForwardModel, count: int) -> None:
        super().__init__(inner)
        self._count = count

    def rollout(self, states: States, actions: Tensor, frames_from: int = 0) -> Rollout:
        (paths, steps), count = actions.shape[:2], self._count
        below = self.inner.rollout(states, actions.repeat_interleave(count, 1), frames_from * count)
        ended = below.terminated.reshape(-1, count).bool()
        taken = ended.cumsum(1) == ended.long()
        frames = None
        if frames_from < steps:  # Each step shows the last of its repeats that was taken.
            last = _last_rows(taken.sum(1) - 1, paths, steps - frames_from)
            frames = below.frames[torch.arange(len(last), device=last.device) * count + last]
        return below._replace(
            frames=frames,
            rewards=functools.reduce(torch.add, below.rewards.reshape(-1, count).where(taken, 0).unbind(1)),
            terminated=ended.any(1),
            simulated=None if below.simulated is None else (below.simulated + count - 1) // count,
        )


class Restored(Wrapper):
    """Undoes a transform on the entries from which a stateless env steps, as a real step does.

    Args:
        sources: For each of the inner model's state keys, its key after the transform and the inverse.
    """

    def __init__(
        self, inner: ForwardModel, sources: dict[NestedKey, tuple[NestedKey, RowFunction | None]]
    ) -> None:
        super().__init__(inner)
        self.state_keys = tuple(key for key, _ in sources.values())
        self._sources = sources

    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> States:
        restored = tensordict.empty()
        for key, (source, inverse) in self._sources.items():
            restored[key] = tensordict[source] if inverse is None else inverse(tensordict[source])
        return self.inner.capture(env, restored)


def _last_rows(rows: Any, paths: int, count: int) -> Any:
    """The last `count` rows of each path, or `None` if that is 0."""
    if not count:
        return None
    return rows if len(rows) == paths * count else rows.unflatten(0, (paths, -1))[:, -count:].flatten(0, 1)
