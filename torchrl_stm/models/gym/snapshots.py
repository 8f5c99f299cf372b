"""Parts of a Gymnasium env, as bytes that hold none of its random streams."""

import functools
import io
import pickle
import sys
import threading
from collections.abc import Mapping, Sequence
from types import FunctionType
from typing import Any

import ale_py
import cloudpickle
import gymnasium
import numpy as np
from ale_py.env import AtariEnv as GymAtariEnv
from gymnasium import wrappers
from gymnasium.utils import EzPickle

from torchrl_stm.models.randomness import GENERATORS, kind_of, new_generator

# They check, record or truncate, and so change nothing that a tree reads.
PASSIVE_WRAPPERS = (
    wrappers.HumanRendering,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.TimeLimit,
)
_FOR_RENDERING = {"Surface", "Clock", "Font", "Window"}
_NUMBERS = {np.bool_, np.float32, np.float64, np.int8, np.int32, np.int64, np.uint8}
_ANY_GENERATOR = np.random.default_rng(0)
_importable: set[Any] = set()  # cloudpickle takes long to find this out, for every class and function
_loading = threading.local()


def snapshot(value: object, places: Mapping[int, int], *, draws: bool) -> bytes:
    """What `load` takes.

    Copies of an ale-py env share one private console, so only the newest can be stepped. What pygame needs
    for rendering becomes `None`, as in an env that has not rendered yet. A copy that `draws` keeps surfaces.

    Args:
        places: By their ids, the objects that are not copied, and the place of each in `load`'s `known`.
    """
    return _Pickler.bytes_of(value, places, draws)


def load(pickled: bytes, known: Sequence[object], generator: np.random.Generator) -> Any:
    """`generator` stands in for all of its kind. Other kinds come from `new_generator`."""
    _loading.known, _loading.generator = known, generator
    return pickle.loads(pickled)


def contents(value: object, places: Mapping[int, int], *, draws: bool) -> bytes:
    """Bytes that are equal for copies with equal values. They cannot be loaded.

    A snapshot also records which of its equal strings are one object, and copying changes that.
    """
    return _ValuePickler.bytes_of(value, places, draws)


def is_for_rendering(value: object) -> bool:
    kind = type(value)
    return kind.__name__ in _FOR_RENDERING and kind.__module__.startswith(("pygame", "builtins"))


def check_keeps_its_state(value: object) -> None:
    if isinstance(value, EzPickle) and type(value).__getstate__ is EzPickle.__getstate__:
        raise TypeError(f"a copy of {type(value).__name__} starts afresh, as it is an EzPickle")


class _Pickler(cloudpickle.Pickler):
    places: Mapping[int, int]
    draws: bool

    @classmethod
    def bytes_of(cls, value: object, places: Mapping[int, int], draws: bool) -> bytes:
        file = io.BytesIO()
        pickler = cls(file)
        pickler.places, pickler.draws = places, draws
        pickler.dump(value)
        return file.getvalue()

    def reducer_override(self, obj: Any) -> Any:
        # NumPy's own way takes several times as long, and most states are nothing else.
        kind = type(obj)
        if kind is np.ndarray and obj.dtype.kind in "biuf" and obj.flags.c_contiguous:
            return kind, (obj.shape, obj.dtype.str, bytearray(obj.tobytes()))
        if kind in _NUMBERS:
            return kind, (obj.item(),)
        if kind in (type, FunctionType) and obj in _importable:
            return NotImplemented
        if id(obj) in self.places:
            return _known, (self.places[id(obj)],)
        return self.reduced_slowly(obj)

    def reduced_slowly(self, obj: Any) -> Any:
        if isinstance(obj, type | FunctionType):
            if (reduced := super().reducer_override(obj)) is NotImplemented:
                _importable.add(obj)
            return reduced
        if isinstance(obj, np.random.Generator):
            return _generator, ()
        if isinstance(obj, GENERATORS):
            return new_generator, (kind_of(obj),)
        if isinstance(obj, gymnasium.Space):  # One that was never seeded would seed itself from the clock.
            return _assembled, (type(obj), vars(obj) | {"_np_random": _ANY_GENERATOR})
        if type(obj) in PASSIVE_WRAPPERS:
            return _unchanged, (obj.env,)
        if is_for_rendering(obj):
            if not (self.draws and hasattr(obj, "get_buffer")):
                return _unchanged, (None,)
            return _surface, (obj.get_size(), sys.modules["pygame"].image.tobytes(obj, "RGBA"))
        if isinstance(obj, ale_py.ALEInterface):
            settings = obj.getString("rom_file"), obj.getInt("frame_skip"), obj.getBool("color_averaging")
            return _private_console, (settings, obj.cloneState().serialize())
        if isinstance(obj, GymAtariEnv):
            return _assembled, (type(obj), vars(obj))
        check_keeps_its_state(obj)
        return NotImplemented


class _ValuePickler(_Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True
        self.seen: dict[int, tuple[int, object]] = {}  # It holds each object, so that no other gets its id.

    def reduced_slowly(self, obj: Any) -> Any:
        if isinstance(obj, gymnasium.Space):
            return _unchanged, (None,)
        if isinstance(obj, type) or (isinstance(obj, FunctionType) and not obj.__closure__):
            is_importable = obj in _importable or super().reduced_slowly(obj) is NotImplemented
            return NotImplemented if is_importable else (_unchanged, (obj.__qualname__,))
        if hasattr(obj, "__dict__"):  # These may refer to each other.
            if id(obj) in self.seen:
                return _unchanged, (self.seen[id(obj)][0],)
            self.seen[id(obj)] = len(self.seen), obj
        if isinstance(obj, FunctionType):
            return _unchanged, ([cell.cell_contents for cell in obj.__closure__ or ()],)
        return super().reduced_slowly(obj)


def _known(place: int) -> object:
    return _loading.known[place]


def _generator() -> np.random.Generator:
    return _loading.generator


def _unchanged(value: Any) -> Any:
    return value


def _surface(size: tuple[int, int], pixels: bytes) -> Any:
    return sys.modules["pygame"].image.frombytes(pixels, size, "RGBA")


def _assembled(kind: type, attributes: dict[str, Any]) -> Any:
    made: Any = object.__new__(kind)
    vars(made).update(attributes)
    return made


def _private_console(settings: tuple[str, int, bool], state: bytes) -> ale_py.ALEInterface:
    console = _open_console(*settings, threading.get_ident())
    console.restoreState(ale_py.ALEState(state))
    return console


@functools.cache
def _open_console(rom: str, frame_skip: int, color_averaging: bool, _thread: int) -> ale_py.ALEInterface:
    console = ale_py.ALEInterface()
    console.setFloat("repeat_action_probability", 0.0)
    console.setInt("frame_skip", frame_skip)
    console.setBool("color_averaging", color_averaging)
    console.loadROM(rom)
    return console
