"""Keeps the trees of a replay buffer compressed."""

from typing import Any

import numpy as np
import torch
from tensordict import NestedKey, TensorDictBase, unravel_key
from torchrl.data import Storage, StorageEnsemble
from torchrl.envs import Compose, Transform

from torchrl_stm import _compat
from torchrl_stm.objectives.compression import Form, form_of
from torchrl_stm.objectives.tree_store import TreeStore, entries, refuse_a_collectors_workers


class CompactTrees(Transform):
    """A replay buffer's transform that compresses each tree as it is stored, and restores it when sampled.

    A tree is mostly padding and frames that are almost alike, so it shrinks many times over, without loss.
    Storages take fixed shapes only. So the storage gets a number in the tree's place, and the bytes stay
    beside it until that number has been overwritten. They are part of the buffer's `state_dict` and `dumps`.
    Any thread may write and sample, but only one process.

    Args:
        storage: The buffer's. On first use it becomes an instance of a subclass that compresses trees.
        tree_key: Where the tree is. One under `"next"` is compressed too.
    """

    _is_composed = False
    _unpickled: tuple[Form, dict[int, bytes]] | None = None

    def __init__(self, storage: Storage, *, tree_key: NestedKey = "tree") -> None:
        if not isinstance(storage, Storage):
            raise TypeError(f"storage must be the replay buffer's Storage, got {type(storage).__name__}.")
        if isinstance(storage, StorageEnsemble):
            raise TypeError("CompactTrees cannot take an ensemble's storage. Give each of its buffers one.")
        super().__init__()
        self.storage = storage
        self._key = unravel_key(tree_key)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_trees" in state:  # Release 0.1 kept them here. The storage may not be unpickled yet.
            state["_unpickled"] = state.pop("_form"), state.pop("_trees")
            state["_key"] = state.pop("_keys")[0]
        super().__setstate__(state)

    @property
    def nbytes(self) -> int:
        """The size of the compressed trees that the buffer holds."""
        return sum(map(len, self._store().sweep().values()))

    def set_container(self, container: Any) -> None:
        super().set_container(container)
        if isinstance(container, Compose):
            self._is_composed = True
            container.register_forward_pre_hook(self._restore_before_other_transforms)

    def share_memory_(self) -> None:
        """A buffer calls this when it is shared. That is harmless until a second process writes."""
        refuse_a_collectors_workers()
        self._store()  # Now, so that all processes agree on which of them writes.

    def forward(self, tensordict: TensorDictBase) -> TensorDictBase:
        return self._store().restore(tensordict, self._key)

    def _restore_before_other_transforms(self, _: Compose, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(map(self.forward, inputs))

    def _inv_call(self, tensordict: TensorDictBase) -> TensorDictBase:
        """Refuses what cannot be stored, before the writer moves on. The store compresses the rest."""
        if tensordict is None:  # Another transform has held the steps back.
            return tensordict
        if self._is_composed and not self._is_in_a_buffer_of_its_storage():
            raise ValueError("CompactTrees must be given the storage of the replay buffer that it is in.")
        if not (found := list(entries(tensordict, self._key, TensorDictBase))):
            raise KeyError(f"CompactTrees found no {self._key!r} entry among the steps to store.")
        store = self._store()
        for _, trees in found:
            store.accept(self._key, form_of(trees))
        store.become_the_writer()
        return tensordict

    def _call(self, next_tensordict: TensorDictBase) -> TensorDictBase:
        raise RuntimeError("CompactTrees is a transform for a replay buffer, not for an env.")

    def _is_in_a_buffer_of_its_storage(self) -> bool:
        parts = (part for buffer in _compat.buffers_of(self.storage) for part in buffer.transform.modules())
        return any(isinstance(part, CompactTrees) and part.storage is self.storage for part in parts)

    def _store(self) -> TreeStore:
        """Made on first use, so that a transform that no buffer has leaves its storage alone."""
        store = TreeStore.of(self.storage)
        if self._unpickled is not None:
            store.add(self._key, *self._unpickled)
            self._unpickled = None
        return store

    def get_extra_state(self) -> dict[str, Any]:
        store = self._store()
        trees = store.sweep()
        return {
            "form": store.forms.get(self._key, []),
            "numbers": torch.tensor(list(trees), dtype=torch.int64),
            "sizes": torch.tensor([len(tree) for tree in trees.values()], dtype=torch.int64),
            "bytes": torch.from_numpy(np.frombuffer(bytearray().join(trees.values()), np.uint8)),
        }

    def set_extra_state(self, state: Any) -> None:
        parts = state["bytes"].split(state["sizes"].tolist()) if len(state["sizes"]) else ()
        trees = {n: part.numpy().tobytes() for n, part in zip(state["numbers"].tolist(), parts, strict=True)}
        self._store().add(self._key, state["form"], trees)
