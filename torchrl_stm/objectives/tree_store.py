"""The compressed trees of one storage, which holds a number in each tree's place.

`CompactStorage` calls the store's `set` and `get`, under the buffer's lock. So a tree is compressed only when
it is written, after all transforms and the writer. An overwritten tree is kept while another thread reads it.
"""

import hashlib
import multiprocessing
import os
import threading
from collections.abc import Iterator
from typing import Any

import torch
from tensordict import NestedKey, TensorDictBase, is_tensor_collection, unravel_key
from torch import Tensor
from torchrl.data import Storage, TensorStorage

from torchrl_stm import _compat
from torchrl_stm.objectives.compact_storage import CompactStorage, create_compact_class, get_base_class
from torchrl_stm.objectives.compression import Form, compress, decompress, form_of

_ONE_PROCESS = (
    "CompactTrees keeps its trees in the memory of one process, so a buffer that is shared between processes "
    "cannot use it. Have one process extend and sample the buffer, as in `for batch in collector: "
    "buffer.extend(batch)`, or leave CompactTrees out."
)


class TreeStore:
    """A tree's number is a hash of its bytes. So equal trees are kept once, and no number is used again."""

    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self.forms: dict[NestedKey, Form] = {}  # by tree key
        self.trees: dict[int, bytes] = {}
        self._writer = multiprocessing.RawValue("q")  # its process id
        self._locks: dict[int, Any] = {}
        self._being_read: dict[int, Any] = {}  # by thread
        self._sweep_at = 0

    @classmethod
    def of(cls, storage: Storage) -> "TreeStore":
        """The storage's one store, which all of its buffers share. Makes the storage a `CompactStorage`."""
        attributes = vars(storage)
        if not isinstance(storage, CompactStorage):
            # Pickles of release 0.2 hold the store's bound methods as attributes of the storage.
            store = getattr(attributes.get("get"), "__self__", None)
            # Two threads may race. Both then use the first store and the same class.
            attributes.setdefault("tree_store", store if isinstance(store, cls) else cls(storage))
            # In place, because the buffer, its writer and the caller already refer to this object.
            storage.__class__ = create_compact_class(get_base_class(type(storage)))
            if isinstance(store, cls):
                attributes.pop("get", None)
                attributes.pop("set", None)
        return attributes["tree_store"]

    def __getstate__(self) -> dict[str, Any]:
        # A new process shares the storage with this one. Any other pickle is a copy, which anyone may write.
        writer = None
        if multiprocessing.context.get_spawning_popen():
            refuse_a_collectors_workers()
            writer = self._writer
        with self.lock:
            return vars(self) | {
                "trees": dict(self.trees),
                "_writer": writer,
                "_locks": {},
                "_being_read": {},
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if state["_writer"] is None:
            self._writer = multiprocessing.RawValue("q")

    @property
    def lock(self) -> Any:
        """One for each process, as a fork may copy a lock that is held."""
        return self._locks.setdefault(os.getpid(), threading.RLock())

    @property
    def _base_class(self) -> Any:
        return get_base_class(type(self.storage))

    def become_the_writer(self) -> None:
        if self._writer.value not in (0, os.getpid()):
            raise RuntimeError(f"Another process has written to this buffer. {_ONE_PROCESS}")
        self._writer.value = os.getpid()

    def accept(self, tree_key: NestedKey, form: Form) -> None:
        """Refuses trees that differ in form from those that are stored."""
        with self.lock:
            if self.forms.get(tree_key) == form:
                return
            stored = self._stored()
            if any(entries(stored, tree_key, TensorDictBase)):
                raise ValueError("The storage holds trees that were written without CompactTrees.")
            if self.forms.get(tree_key) and any(entries(stored, tree_key, Tensor)):
                raise ValueError("The trees of one buffer must come from the same env and tree settings.")
            self.forms[tree_key] = form

    def add(self, tree_key: NestedKey, form: Form, trees: dict[int, bytes]) -> None:
        """Takes saved trees."""
        with self.lock:
            self.forms[tree_key], self._sweep_at = form, 0
            self.trees |= trees

    def set(self, cursor: Any, data: Any, **options: Any) -> None:
        with self.lock:
            # A list storage calls this again with each step's numbers, before the later ones have a place.
            if any(any(entries(data, tree_key, TensorDictBase)) for tree_key in self.forms):
                # A sweep reads the whole storage, so it waits for a sixteenth more trees.
                if len(self.trees) > self._sweep_at or not len(self.storage):
                    self.sweep()
                data = self._numbered(data)
            self._base_class.set(self.storage, cursor, data, **options)

    def get(self, index: Any) -> Any:
        with self.lock:
            self._being_read[threading.get_ident()] = steps = self._base_class.get(self.storage, index)
        return steps

    def restore(self, steps: Any, tree_key: NestedKey) -> Any:
        """`steps` with trees for numbers. They are not changed."""
        if isinstance(steps, list):
            return [self.restore(step, tree_key) for step in steps]
        if not (numbered := dict(entries(steps, tree_key, Tensor))):
            return steps
        restored = steps.clone(False)
        for key, numbers in numbered.items():
            with self.lock:
                form, found = (
                    self.forms.get(tree_key, []),
                    list(map(self.trees.get, numbers.flatten().tolist())),
                )
            trees = [tree for tree in found if tree is not None]
            if len(trees) < len(found):
                raise RuntimeError(
                    "A sampled tree was stored by another process, or its storage was loaded without the "
                    f"rest of its buffer. {_ONE_PROCESS}"
                )
            restored.set(key, decompress(trees, form, numbers.shape, numbers.device))
        return restored

    def sweep(self) -> dict[int, bytes]:
        """Frees the trees that nothing refers to, and returns those of the storage."""
        with self.lock:
            stored = self._numbers_in(self._stored())
            others = {thread.ident for thread in threading.enumerate()} - {threading.get_ident()}
            self._being_read = {
                thread: steps for thread, steps in self._being_read.items() if thread in others
            }
            needed = stored | self._numbers_in(list(self._being_read.values()))
            self.trees = {number: tree for number, tree in self.trees.items() if number in needed}
            self._sweep_at = len(self.trees) * 17 // 16
            return {number: tree for number, tree in self.trees.items() if number in stored}

    def _stored(self) -> Any:
        return self._base_class.get(self.storage, slice(None)) if len(self.storage) else []

    def _numbered(self, steps: Any) -> Any:
        if isinstance(steps, list):
            return [self._numbered(step) for step in steps]
        for tree_key in self.forms:
            if self._has_uncompressed_layout(tree_key):
                continue
            for key, trees in entries(steps, tree_key, TensorDictBase):
                self.accept(tree_key, form := form_of(trees))
                numbers = list(map(self._keep, compress(trees, form)))
                device = trees[form[0][0]].device
                steps = steps.clone(False)
                steps.set(key, torch.tensor(numbers, dtype=torch.int64, device=device).view(trees.batch_size))
        return steps

    def _has_uncompressed_layout(self, tree_key: NestedKey) -> bool:
        """Release 0.2 saved whole trees on TorchRL 0.15.1, and a tensor storage cannot change its layout."""
        if not isinstance(self.storage, TensorStorage) or not self.storage.initialized:
            return False
        return any(entries(self._base_class.get(self.storage, slice(0)), tree_key, TensorDictBase))

    def _keep(self, tree: bytes) -> int:
        number = int.from_bytes(hashlib.sha256(tree).digest()[:8]) >> 2
        while self.trees.setdefault(number, tree) != tree:
            number += 1
        return number

    def _numbers_in(self, steps: Any) -> frozenset[int]:
        found = (numbers for tree_key in self.forms for _, numbers in entries(steps, tree_key, Tensor))
        return frozenset(number for numbers in found for number in numbers.flatten().tolist())


def entries(steps: Any, tree_key: NestedKey, kind: type) -> Iterator[tuple[NestedKey, Any]]:
    """What stands at the tree's key, or at the same under `"next"`, if it is of this `kind`."""
    if isinstance(steps, list):
        for step in steps:
            yield from entries(step, tree_key, kind)
    elif is_tensor_collection(steps):
        for key in tree_key, unravel_key(("next", tree_key)):
            if isinstance(entry := steps.get(key, None), kind):
                yield key, entry


def refuse_a_collectors_workers() -> None:
    """In the user's process, and before any step is taken."""
    if _compat.is_shared_by_a_collector():
        raise RuntimeError(f"This collector's workers would write to the buffer. {_ONE_PROCESS}")
