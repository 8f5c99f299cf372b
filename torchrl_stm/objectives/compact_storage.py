"""A subclass of any TorchRL storage that routes its reads and writes through a `TreeStore`.

Overriding `set` and `get` is TorchRL's extension point for changing what a storage holds: its fast paths,
which bypass both, apply only to its own classes. A transform alone cannot do this, because it runs outside
the buffer's lock, and other transforms and the writer may still read, delay or drop the steps after it.
"""

import copyreg
import functools
from abc import ABCMeta
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchrl_stm.objectives.tree_store import TreeStore


class CompactStorage:
    """The mixin that precedes the storage's own class."""

    tree_store: "TreeStore"

    def set(self, cursor: Any, data: Any, **options: Any) -> None:
        self.tree_store.set(cursor, data, **options)

    def get(self, index: Any) -> Any:
        return self.tree_store.get(index)


class CompactStorageMeta(ABCMeta):
    """Lets pickle store a generated class, which has no importable name, as the call that creates it."""


@functools.cache
def create_compact_class(base_class: type) -> CompactStorageMeta:
    return CompactStorageMeta(f"Compact{base_class.__name__}", (CompactStorage, base_class), {})


def get_base_class(storage_class: type) -> type:
    """The class that the storage was constructed as."""
    return next(cls for cls in storage_class.__mro__ if not issubclass(cls, CompactStorage))


copyreg.pickle(CompactStorageMeta, lambda cls: (create_compact_class, (get_base_class(cls),)))
