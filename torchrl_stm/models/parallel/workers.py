"""Runs forward models where the envs of a `SerialEnv` or `ParallelEnv` live."""

import contextlib
import pickle
import traceback
import uuid
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias, cast

import cloudpickle
from tensordict import TensorDictBase
from torch import Tensor
from torchrl.envs import EnvBase, ParallelEnv, SerialEnv

from torchrl_stm._compat import serial_envs
from torchrl_stm.models.adapter import TRAITS, Adapter, reseed, root_stacks, state_keys
from torchrl_stm.models.randomness import PrivateStreams
from torchrl_stm.tree.protocol import ForwardModel, Rollout, States

# From a worker's env to its model, and to the env below its transforms.
Resolve: TypeAlias = Callable[[EnvBase], tuple[ForwardModel, EnvBase]]
Arguments: TypeAlias = dict[int, tuple[Any, ...]]

_METHOD = "_torchrl_stm_serve"
_workers_of_this_process: dict[bytes, "Worker"] = {}


class Worker:
    """One env's model, with the calls that a batch makes on it."""

    def __init__(self, env: EnvBase, resolve: Resolve) -> None:
        self.env = env
        self._model, self._base = resolve(env)

    def traits(self) -> dict[str, Any]:
        return {name: getattr(self._model, name) for name in TRAITS} | {"state_keys": state_keys(self._model)}

    def capture(self, tensordict: TensorDictBase, streams: Tensor | None) -> tuple[States, Tensor | None]:
        if streams is not None:
            reseed(self._model, streams)
            self._streams = PrivateStreams(streams)
        states = self._model.capture(self._base, tensordict)
        return states, self._model.merge_key(states)

    def rollout(self, states: States, actions: Tensor, frames_from: int) -> tuple[Rollout, Tensor | None]:
        with contextlib.nullcontext() if self._model.reusable else self._streams:
            rollout = self._model.rollout(states, actions, frames_from)
        return rollout, self._model.merge_key(rollout.states)

    def keep(self, states: States) -> None:
        cast(Adapter, self._model).keep(states)

    def copies(self) -> Any:
        return cast(Adapter, self._model).copies()

    def restore(self, copies: Any) -> None:
        cast(Adapter, self._model).restore(copies)

    def root_stacks(self) -> Tensor:
        return root_stacks(self._model, self._base)


class SerialWorkers:
    def __init__(self, env: SerialEnv, resolve: Resolve) -> None:
        self._env, self._resolve = env, resolve
        self._workers: dict[int, Worker] = {}

    def call(self, method: str, arguments: Arguments) -> list[Any]:
        return [getattr(self._worker(index), method)(*given) for index, given in arguments.items()]

    def _worker(self, index: int) -> Worker:
        env = serial_envs(self._env)[index]
        if index not in self._workers or self._workers[index].env is not env:
            self._workers[index] = Worker(env, self._resolve)
        return self._workers[index]


class ParallelWorkers:
    """All workers compute at once. Their errors and warnings are raised here, and leave them running."""

    def __init__(self, env: ParallelEnv, resolve: Resolve) -> None:
        # With a name, as two trees on one env must not share a model: it may hold their states.
        self._env, self._resolve = env, cloudpickle.dumps((resolve, uuid.uuid4()))

    def call(self, method: str, arguments: Arguments) -> list[Any]:
        channels = [self._env.parent_channels[index] for index in arguments]
        for channel, given in zip(channels, arguments.values(), strict=True):
            # As bytes, since torch would open a shared-memory file for every tensor.
            channel.send((_METHOD, ((_Handshake(), self._resolve, method, pickle.dumps(given)), {})))
        replies = [pickle.loads(channel.recv()[1]) for channel in channels]
        for result, caught in replies:
            for warning in caught:
                warnings.warn(warning, stacklevel=2)
            if isinstance(result, Exception):
                raise result
        return [result for result, _ in replies]


class _Handshake:
    """A worker process only calls methods of its env. Unpickling this lends it one of ours, for one call."""

    def __reduce__(self) -> tuple[Any, ...]:
        return setattr, (EnvBase, _METHOD, _serve)


def _serve(env: EnvBase, _handshake: None, resolve: bytes, method: str, arguments: bytes) -> bytes:
    delattr(EnvBase, _METHOD)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        try:
            if resolve not in _workers_of_this_process:
                _workers_of_this_process[resolve] = Worker(env, pickle.loads(resolve)[0])
            result = getattr(_workers_of_this_process[resolve], method)(*pickle.loads(arguments))
        except Exception as error:
            error.add_note(f"In a worker of the ParallelEnv:\n{traceback.format_exc()}")
            result = error
    return cloudpickle.dumps((result, [warning.message for warning in caught]))
