"""Puts a stage on top of an env's model for each transform that changes what the tree reads."""

import functools
from dataclasses import replace
from typing import Any

import torch
from tensordict import NestedKey, TensorDict, TensorDictBase
from torch import Tensor
from torchrl import envs
from torchrl.data import TensorSpec
from torchrl.envs import EnvBase, Transform

from torchrl_stm._compat import inverse_function, tensor_function
from torchrl_stm.models.adapter import Request, Wrapper, listed, observed, on_device, state_keys
from torchrl_stm.models.stages import wrappers
from torchrl_stm.models.stages.kinds import NORMALISERS, PURE
from torchrl_stm.models.stages.normalisers import Normaliser
from torchrl_stm.models.stages.respelling import Respelled
from torchrl_stm.models.stages.rules import name_of, refuse
from torchrl_stm.models.stages.tracing import Link
from torchrl_stm.models.stages.wrappers import RowFunction
from torchrl_stm.tree.entry.layout import split_frames
from torchrl_stm.tree.protocol import ForwardModel, ObservationKey, Outcomes

_INSIDE = "Put it inside each env of the batch."


class Pipeline:
    """The model so far, and two made-up observations that show what its next transform is given."""

    def __init__(self, model: ForwardModel, env: EnvBase, request: Request) -> None:
        self.model = model
        self._with_numbers: list[Transform] = []
        self._unrepeatable: Transform | None = None
        self._batch_dims, self._steps_from_input = len(env.batch_size), _steps_from_its_input(env)
        key, spec = model.observation_key, env.observation_spec
        entries = TensorDict({name: self._example(spec[name]) for name in listed(key)}, [2])
        self.examples: Any = observed(entries, key)
        has_mask = request.mask_key in list(spec.keys(True, True))
        self._masks = self._example(spec[request.mask_key]) if has_mask else None
        if isinstance(request.observation_key, list) and not isinstance(key, list):
            self._join(key, TensorDict({}, [2]), None)
        elif isinstance(key, list) and not isinstance(request.observation_key, list):
            self._pick(request.observation_key)

    def _example(self, spec: TensorSpec) -> Tensor:
        shape = (2, *spec.shape[self._batch_dims :])
        values = torch.randint(1, 100, shape, generator=torch.Generator().manual_seed(0))
        return values.to(spec.device, spec.dtype)

    def add(self, link: Link) -> None:
        if link.rule == "skip":
            return
        self._restore_state(link.transform)
        if link.action:
            self.model = Respelled(self.model, link.transform, link.below, link.above)
            self._watch_numbers(link.transform)
        if _breaks_repeats(link):
            self._unrepeatable = link.transform
        if isinstance(link.below.observation_key, list) and link.rule != "apply":
            self._stage(replace(link, observation=False))
            if link.observation:
                self._stage_entries(link)
        else:
            self._stage(link)
        if self.model.observation_key != link.above.observation_key:
            self.model = Wrapper(self.model)
            self.model.observation_key = link.above.observation_key

    def finish(self) -> ForwardModel:
        is_tuned = self._with_numbers and self.model.reusable
        return wrappers.Tuned(self.model, self._with_numbers) if is_tuned else self.model

    def _stage_entries(self, link: Link) -> None:
        """Treats each entry that the transform writes as it would a lone observation."""
        transform, wanted = link.transform, link.above.observation_key
        if type(transform) is envs.CatTensors:
            shapes = {key: self.examples[key].shape[1:] for key in transform.in_keys}
            function = functools.partial(_concatenated, transform, shapes, self._batch_dims)
            self.model, self.examples = wrappers.MappedEntries(self.model, function), function(self.examples)
        else:
            for source, key in zip(transform.in_keys, transform.out_keys, strict=True):
                if key in listed(wanted):
                    entries, picked = self.examples, self._pick(source)
                    below = replace(link.below, observation_key=source)
                    self._stage(replace(link, below=below, reward=False))
                    self._join(key, entries, picked)
        if not isinstance(wanted, list):
            self._pick(wanted)

    def _pick(self, key: NestedKey) -> wrappers.OneEntry:
        self.model = picked = wrappers.OneEntry(self.model, key)
        self.examples = self.examples[key]
        return picked

    def _join(self, key: NestedKey, entries: TensorDictBase, picked: wrappers.OneEntry | None) -> None:
        self._take_whole_stacks()
        self.model = wrappers.AllEntries(self.model, key, self._shape, picked)
        self.examples = entries.copy().set(key, self.examples)
        self.model.observation_key = list(self.examples.keys(True, True))

    def _stage(self, link: Link) -> None:
        transform, kind = link.transform, type(link.transform)
        if link.rule == "apply":
            self._apply(link)
        elif kind in PURE:
            self._map(link)
        elif kind in NORMALISERS:
            self._normalise(link)
        elif kind is envs.CatFrames:
            self._stack(link)
        elif kind is envs.FrameSkipTransform:
            self._repeat(link)
        elif kind is envs.DeviceCastTransform:
            self.model = on_device(self.model, self._device, transform.device)
            self.examples = self.examples.to(transform.device)

    @property
    def _shape(self) -> torch.Size:
        return self.examples.shape[1:]

    @property
    def _device(self) -> torch.device:
        examples = self.examples
        return (examples if isinstance(examples, Tensor) else next(iter(examples.values(True, True)))).device

    def _map(self, link: Link) -> None:
        transform = link.transform
        function: RowFunction = tensor_function(transform)
        if link.reward:
            self.model = wrappers.MappedRewards(self.model, function)
            if isinstance(transform, envs.DTypeCastTransform):
                self.model.reward_dtype = transform.dtype_out
        if link.observation:
            if getattr(transform, "unsqueeze", False) is True and not self._batch_dims:
                function = functools.partial(_with_leading_one, function)
            mapped = self._probe(transform, function)
            if self.model.stack_size > 1 and not self._treats_frames_alike(function, mapped):
                self._take_whole_stacks()
            if isinstance(self.model, wrappers.MappedFrames):
                self.model.functions.append(function)
            else:
                self.model = wrappers.MappedFrames(self.model, function, self._frames().shape[2:])
            self.examples = mapped
        if link.reward or link.observation:
            self._watch_numbers(transform)

    def _watch_numbers(self, transform: Transform) -> None:
        if [*transform.buffers(), *transform.parameters()]:
            self._with_numbers.append(transform)

    def _probe(self, transform: Transform, function: RowFunction) -> Tensor:
        one = function(self.examples[:1].clone())
        if len(one) != 1 or (both := function(self.examples.clone())).shape != (2, *one.shape[1:]):
            refuse(transform, "works across the batch of envs, not on each observation", _INSIDE)
        return both

    def _frames(self) -> Tensor:
        return split_frames(self.examples, self.model.stack_size, self._stack_dim())

    def _stack_dim(self) -> int:
        return self.model.stack_dim % max(1, len(self._shape))

    def _treats_frames_alike(self, function: RowFunction, mapped: Tensor) -> bool:
        """Whether mapping each frame and then stacking equals mapping the stack."""
        if mapped.ndim != self.examples.ndim:
            return False
        try:
            each = [function(frames.clone()) for frames in self._frames().unbind(1)]
        except (RuntimeError, TypeError, ValueError, IndexError):
            return False
        joined = torch.cat(each, self._stack_dim() + 1)
        return joined.shape == mapped.shape and torch.allclose(joined, mapped)

    def _take_whole_stacks(self) -> None:
        if self.model.stack_size > 1:
            self.model = wrappers.WholeStacks(self.model, self._shape)

    def _normalise(self, link: Link) -> None:
        transform = link.transform
        if link.reward:
            normaliser = Normaliser(transform, link.below.reward_key)
            self.model = wrappers.Normalised(self.model, normaliser, "rewards", torch.Size([1]))
        if link.observation:
            self._take_whole_stacks()
            normaliser = Normaliser(transform, listed(link.below.observation_key)[0])
            self.model = wrappers.Normalised(self.model, normaliser, "frames", self._shape)
            self.examples = self.examples / 1

    def _stack(self, link: Link) -> None:
        transform = link.transform
        if link.reward:
            refuse(transform, "stacks rewards", "Give the stack another out_key.")
        if link.observation and transform.N > 1:
            if self.model.stack_size > 1:
                refuse(transform, "stacks what is a stack already", "Stack the frames once.")
            if -transform.dim > len(self._shape):
                refuse(transform, "stacks envs", "Give it a dim of one env's observation.")
            self.model = wrappers.Stacked(self.model, transform, listed(link.below.observation_key)[0])
            others = [self.examples.roll(shift) for shift in range(transform.N)]
            self.examples = torch.cat(others, transform.dim)

    def _repeat(self, link: Link) -> None:
        if link.transform.frame_skip == 1:
            return
        if self.model.num_outcomes > 1 or self.model.stack_size > 1 or link.above.lives is not None:
            reason = "repeats steps that branch, stack frames or count lives"
            refuse(link.transform, reason, "Use the env's own frame_skip.")
        if self._steps_from_input or state_keys(self.model):
            reason = "starts each repeat of a stateless env's step from the same state"
            refuse(link.transform, reason, "Repeat the action inside the env's own step.")
        if self._unrepeatable is not None:
            name = name_of(self._unrepeatable)
            refuse(link.transform, f"runs {name} again for each repeat", f"Put it before {name}.")
        self.model = wrappers.Repeated(self.model, link.transform.frame_skip)

    def _apply(self, link: Link) -> None:
        transform = link.transform
        reads: dict[str, ObservationKey] = {"rewards": link.below.reward_key, "terminated": "terminated"}
        writes = reads | {"rewards": link.above.reward_key}
        if link.above.mask_key is not None:
            reads["masks"] = writes["masks"] = link.above.mask_key
        if link.observation or set(listed(link.below.observation_key)) & set(transform.in_keys):
            self._take_whole_stacks()
            reads["frames"] = link.below.observation_key
        if link.observation:
            writes["frames"] = link.above.observation_key
        self.model = stage = wrappers.Applied(self.model, transform, reads, writes, self._shape)
        zeros = torch.zeros(2, device=self._device)
        try:
            result = stage.run(
                Outcomes(zeros, self.examples, zeros, zeros.bool(), masks=self._masks)._asdict()
            )
        except KeyError as error:
            advice = "Add what it reads to observation_key."
            refuse(transform, f"reads more than {list(reads.values())} ({error})", advice)
        self.examples, self._masks = result.get("frames", self.examples), result.get("masks")

    def _restore_state(self, transform: Transform) -> None:
        inverted = dict(zip(transform.in_keys_inv or (), transform.out_keys_inv or (), strict=False))
        renames = isinstance(transform, envs.RenameTransform)
        sources: dict[NestedKey, tuple[NestedKey, RowFunction | None]] = {}
        for key in state_keys(self.model):
            if key in inverted:
                sources[key] = inverted[key], None if renames else inverse_function(transform)
            elif key in (transform.out_keys or ()):
                reason = f"overwrites {key!r}, from which the env steps, with no in_keys_inv to undo it"
                refuse(transform, reason, "Give it other out_keys.")
            else:
                sources[key] = key, None
        if inverted.keys() & sources.keys():
            self.model = wrappers.Restored(self.model, sources)


def _steps_from_its_input(env: EnvBase) -> bool:
    """The state entries of a batch of envs may be only its workers' counters."""
    is_batch = isinstance(env, envs.SerialEnv | envs.ParallelEnv)
    echoed = set(env.state_spec.keys(True, True)) & set(env.observation_spec.keys(True, True))
    return bool(echoed) and not is_batch


def _breaks_repeats(link: Link) -> bool:
    """`FrameSkipTransform` sends the env's action through clones of the earlier transforms a second time.

    It keeps only the last repeat's ends, and the clones' statistics are their own.
    """
    kind = type(link.transform)
    rescales = link.action and kind not in (envs.ClipTransform, envs.SignTransform)
    normalises = kind in NORMALISERS and (link.observation or link.reward)
    return rescales or normalises or kind is envs.TerminateTransform


def _with_leading_one(function: RowFunction, observations: Tensor) -> Tensor:
    """`ToTensorImage(unsqueeze=True)` adds a dimension to a lone image, and not to a batch."""
    images = function(observations)
    return images.unsqueeze(1) if images.ndim == 4 else images


def _concatenated(
    transform: envs.CatTensors, shapes: dict[NestedKey, torch.Size], batch_dims: int, entries: TensorDictBase
) -> TensorDictBase:
    """What `CatTensors` does to each env's row. Its own call would count the rows as a dimension."""
    dim = transform.dim if transform.dim < 0 else transform.dim - batch_dims + 1
    parts: list[Any] = [entries[key].reshape(len(entries), *shape) for key, shape in shapes.items()]
    if transform.unsqueeze_if_oor:
        parts = [part.unsqueeze(-1) if part.ndim <= abs(dim) else part for part in parts]
    if any(part.ndim <= abs(dim) for part in parts) or dim == 0:
        refuse(transform, "joins entries along the batch of envs", _INSIDE)
    return entries.copy().set(transform.out_keys[0], torch.cat(parts, dim))
