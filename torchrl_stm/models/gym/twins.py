"""A private copy of a Gymnasium env, which can be put into any state of the env or of itself."""

import pickle
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, Protocol

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from torchrl_stm.models.gym.snapshots import PASSIVE_WRAPPERS, contents, load, snapshot

Attributes = dict[str, Any]
_STREAM = ("_np_random", "_np_random_seed")
_TABLES = ("P", "initial_state_distrib")  # of Gymnasium's toy text envs


class Engine(Protocol):
    """The simulator inside an env, if pickling cannot copy it."""

    def stand_ins(self, real: Any) -> Attributes:
        """For a twin, in the place of those attributes of the `real` env."""

    def read(self, env: Any) -> bytes: ...

    def write(self, env: Any, state: bytes) -> None: ...


class Twin:
    """An env is a chain of layers: its wrappers, and the env inside them.

    A snapshot holds the attributes of each layer, but for those that never change, such as spaces. Those are
    most of a small env. A layer that says how it is to be pickled goes into the snapshot whole.

    Args:
        generator: Stands in for all of the env's NumPy generators.
        draws: Whether a step needs what the env has rendered.
    """

    def __init__(
        self, real: gymnasium.Env, generator: np.random.Generator, engine: Engine | None, *, draws: bool
    ) -> None:
        self.real, self._generator, self._engine, self._draws = real, generator, engine, draws
        layers = _layers_of(real, engine)
        copies = [SimpleNamespace(), *(object.__new__(type(layer)) for layer in layers[1:])]
        shared = [_shared(layer, engine) for layer in layers]
        copied = [_copied_once(layer, layers) for layer in layers]
        self._real = _Chain(layers, [each | own for each, own in zip(shared, copied, strict=True)])
        copied = load(snapshot(copied, self._real.places, draws=draws), copies, generator)
        constants = [each | own for each, own in zip(shared, copied, strict=True)]
        if len(layers) > 1 and not isinstance(layers[-1], gymnasium.Wrapper):
            constants[-1] |= {"_np_random": generator, "_np_random_seed": -1}
        if engine is not None:
            constants[-1] |= engine.stand_ins(layers[-1])
        self._own = _Chain(copies, constants)

    @property
    def is_stock(self) -> bool:
        """Whether it runs no code but Gymnasium's own."""
        layers = self._real.layers
        calls = [value for layer in layers for value in vars(layer).values() if callable(value)]
        parts = [*layers[1:], self.real.unwrapped, *calls]
        return all(str(getattr(part, "__module__", "")).startswith("gymnasium.") for part in parts)

    def snapshot_of_real(self) -> bytes:
        return snapshot(self._state(self._real), self._real.places, draws=self._draws)

    def snapshot(self, *, with_contents: bool) -> tuple[bytes, bytes]:
        """Also gives bytes that only equal states have. Only `with_contents` do all equal states."""
        state, places = self._state(self._own), self._own.places
        pickled = snapshot(state, places, draws=self._draws)
        if not with_contents:
            return pickled, pickled
        try:
            return pickled, contents(state, places, draws=self._draws)
        except (ValueError, pickle.PicklingError) as error:
            raise TypeError(f"a rolling tree cannot compare its states: {error}") from error

    def restored(self, pickled: bytes) -> gymnasium.Env:
        """The copy, in that state, until the next call."""
        layers = self._own.layers
        varying, simulated = load(pickled, layers, self._generator)
        for layer, constants, attributes in zip(layers, self._own.constants, varying, strict=True):
            vars(layer).clear()
            vars(layer).update(constants, **attributes)
        if self._engine is not None:
            self._engine.write(layers[-1], simulated)
        env = layers[0].env
        if env.render_mode == "human":
            env.unwrapped.render_mode = None  # Its steps would be drawn in the real env's window.
        return env

    def _state(self, chain: "_Chain") -> tuple[list[Attributes], bytes | None]:
        return chain.varying(), None if self._engine is None else self._engine.read(chain.layers[-1])


class _Chain:
    def __init__(self, layers: list[Any], constants: list[Attributes]) -> None:
        self.layers, self.constants = layers, constants
        self.places = {id(layer): place for place, layer in enumerate(layers)}

    def varying(self) -> list[Attributes]:
        """A constant that has been replaced after all is among them."""
        found = [vars(layer).copy() for layer in self.layers]
        for attributes, constants in zip(found, self.constants, strict=True):
            for name, value in constants.items():
                if name in attributes and attributes[name] is value:
                    del attributes[name]
        for name in _STREAM:
            found[-1].pop(name, None)
        return found


def _layers_of(env: Any, engine: Engine | None) -> list[Any]:
    """The first only holds the env."""
    layers: list[Any] = [SimpleNamespace(env=env)]
    while True:
        env, is_wrapper = _past_passive(env), isinstance(_past_passive(env), gymnasium.Wrapper)
        if not _is_plain(type(env)):
            if engine is None:
                return layers
            if is_wrapper:
                raise TypeError(f"{type(env).__name__} pickles the simulator below it. Leave it out")
        layers.append(env)
        if not is_wrapper:
            return layers
        env = env.env


def _past_passive(env: Any) -> Any:
    while type(env) in PASSIVE_WRAPPERS:
        env = env.env
    return env


def _is_plain(kind: type) -> bool:
    """Whether an object is no more than its attributes."""
    hooks = {"__reduce__", "__reduce_ex__", "__getstate__", "__setstate__", "__new__"}
    bases = [vars(base) for base in kind.__mro__[:-1]]
    return not any(hooks & base.keys() or base.get("__slots__") for base in bases)


def _shared(layer: Any, engine: Engine | None) -> Attributes:
    """What no step changes, so that the twin can have the env's own."""
    if engine is not None and isinstance(layer, gymnasium.Env) and not isinstance(layer, gymnasium.Wrapper):
        return dict(vars(layer))
    has_tables = type(layer).__module__.startswith("gymnasium.envs.toy_text")
    return {
        name: value
        for name, value in vars(layer).items()
        if name == "_saved_kwargs"
        or (has_tables and name in _TABLES)
        or isinstance(value, EnvSpec)
        or (isinstance(value, np.ndarray) and not value.flags.writeable and value.base is None)
    }


def _copied_once(layer: Any, layers: list[Any]) -> Attributes:
    """What no step changes, but may draw from a generator or lead to a layer."""
    return {
        name: value
        for name, value in vars(layer).items()
        if isinstance(value, gymnasium.Space)
        or any(_past_passive(value) is other for other in layers)
        or (isinstance(value, FunctionType) and _keeps_no_state(value))
    }


def _keeps_no_state(function: FunctionType) -> bool:
    """The functions of Gymnasium's own wrappers hold only arguments of their constructors."""
    if function.__module__.startswith("gymnasium.wrappers"):
        return True
    used = [function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__]
    holds = function.__closure__ or function.__defaults__ or function.__kwdefaults__
    has_parts = any(isinstance(part, type(function.__code__)) for part in function.__code__.co_consts)
    return not (holds or has_parts) and all(isinstance(value, ModuleType) for value in used)
