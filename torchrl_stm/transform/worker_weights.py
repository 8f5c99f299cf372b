"""Refuses a network that a worker process has only a copy of, as it would never follow the optimiser."""

import io
import multiprocessing
import pickle
from types import FunctionType
from typing import Any

import cloudpickle
from torch import Tensor, nn
from torch.multiprocessing.reductions import shared_cache


def check_weights_are_shared(name: str, holder: object) -> None:
    """Raises in a worker of TorchRL, which silences warnings, if `holder` has trainable private weights."""
    if holder is None or not _in_worker():
        return
    weights = _ParameterSearch(holder).found
    if stale := [weight for weight in weights if weight.is_meta or _is_private(weight)]:
        state = "on the meta device" if stale[0].is_meta else "a copy, which the optimiser never updates"
        raise RuntimeError(
            f"In this worker process the weights of the tree's {name} are {state}. Pass the network as an "
            "argument of the env's factory, in shared memory: EnvCreator(make_env, net=net.share_memory()). "
            "If it is not being trained, call requires_grad_(False) on it."
        )


def _in_worker() -> bool:
    process = multiprocessing.current_process()
    origins = type(process), getattr(process, "_target", None)
    return any(getattr(origin, "__module__", "").startswith("torchrl.") for origin in origins)


def _is_private(weight: Tensor) -> bool:
    if not weight.requires_grad:
        return False
    if weight.is_cpu:
        return not weight.is_shared()
    # Every CUDA tensor calls itself shared. Those that came from another process are in this cache.
    return all(reference.cdata != weight.untyped_storage()._cdata for reference in shared_cache.values())


class _ParameterSearch(cloudpickle.Pickler):
    """Finds the weights that came to this process with `holder`, be it a module, a closure or a model.

    It visits what pickling would copy, and passes over what it could not.
    """

    def __init__(self, holder: object) -> None:
        super().__init__(io.BytesIO())
        self.found: list[Tensor] = list(holder.parameters()) if isinstance(holder, nn.Module) else []
        self.dump(holder)

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, nn.Parameter):
            self.found.append(obj)
        if isinstance(obj, Tensor):
            return tuple, ()
        if isinstance(obj, type | FunctionType) or type(obj) in self.dispatch_table:
            return super().reducer_override(obj)
        try:
            return obj.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        except (TypeError, RuntimeError, pickle.PicklingError):
            return tuple, ()
