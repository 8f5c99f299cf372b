"""Every private name of TorchRL that the package uses, each with its reason. None of tensordict's is used.

The hooks that TorchRL tells subclasses to write (`_step`, `_reset`, `_call`, `_inv_call`, `_set_seed`,
`_AcceptedKeys`, `_forward_value_estimator_keys`) and its `"_reset"` and `"_step"` entries count as public.
`tests/test_compat.py` checks each name below.
"""

import inspect
import traceback
from collections.abc import Callable
from operator import attrgetter
from typing import Any

from tensordict import NestedKey, TensorDictBase
from torch import Tensor

# The seeds that a batched env gives its workers follow from this, and `set_seed` returns only the last.
from torchrl._utils import seed_generator as seed_generator
from torchrl.data import ReplayBuffer, Storage
from torchrl.envs import CatFrames, Transform, TransformedEnv

# A `GymWrapper`'s env with its Gymnasium wrappers, which `unwrapped` would take off.
gym_env = attrgetter("_env")
# A `SerialEnv`'s envs. Its public dispatch gives all of them the same arguments.
serial_envs = attrgetter("_envs")
# The tensordict that a `Collector` acts on next. Only a reset replaces it by a public route.
waiting_step = attrgetter("_carrier")
# What a transform does to one tensor, and its inverse. `forward` and `inv` need all of its other keys too.
tensor_function = attrgetter("_apply_transform")
inverse_function = attrgetter("_inv_apply_transform")
# What a transform does to a step's output. `forward` is for replay buffers, and need not do the same.
output_function = attrgetter("_call")
# The running sums of `VecNorm` and counts of `VecNormV2`. `loc` fails or is NaN until every key was seen.
running_sums = attrgetter("_td")
running_counts = attrgetter("_count")


def buffers_of(storage: Storage) -> list[ReplayBuffer]:
    """The buffers that keep their steps in this storage. A transform is not told which buffer it is in."""
    attached = storage._attached_entities
    return [each for each in attached if isinstance(each, ReplayBuffer) and each.storage is storage]


def reads_previous_step(transform: Transform) -> bool:
    """Only `_step` is given the step's input, and no flag says whether a transform uses it."""
    return type(transform)._step is not Transform._step


def has_own_inverse(transform: Transform) -> bool:
    """Such a transform may change a step's input without naming any entry in `in_keys_inv`."""
    kind = type(transform)
    return kind._inv_call is not Transform._inv_call or kind.inv is not Transform.inv


def stacked_frames(transform: CatFrames, key: NestedKey) -> Tensor:
    """The current stack. The entry that it was written to may have been overwritten since."""
    return getattr(transform, f"_cat_buffers_{key}")


def is_called_by_a_collector() -> bool:
    """Nothing tells the envs inside a batched env, or those of an `AsyncBatchedCollector`."""
    return any(
        module == "torchrl.envs.async_envs"
        or (module.startswith("torchrl.collectors") and function == "rollout")
        for module, function in _callers()
    )


def is_shared_by_a_collector() -> bool:
    """Nothing tells a buffer's transform whether the other processes will write, as a collector's do."""
    return any(module.startswith("torchrl.collectors") for module, _ in _callers())


def _callers() -> set[tuple[str, str]]:
    frames = traceback.walk_stack(inspect.currentframe())
    return {(frame.f_globals.get("__name__", ""), frame.f_code.co_name) for frame, _ in frames}


def replace_seeding(env: TransformedEnv, set_seed: Callable[..., Any], reset: Callable[..., Any]) -> None:
    """For this env alone. TorchRL tells no transform about a seed, and has no hook for one."""
    env.set_seed = set_seed
    # Not `reset`, which may be called on an env that nothing else keeps alive.
    env._reset = reset


def tensorboard_logger(writer: Any) -> Any:
    """A `TensorboardLogger` on this `SummaryWriter`. Its constructor passes no options to its own."""
    from torchrl.record.loggers import TensorboardLogger

    class OnWriter(TensorboardLogger):
        def _create_experiment(self) -> Any:
            return writer

    return OnWriter(exp_name="", log_dir=writer.log_dir)


class TrimmingTransform(Transform):
    """Leaves out of collected steps what `transform_fake_tensordict` leaves out of the fake one."""

    # The only hook that runs after the next step's input has been taken from "next".
    def _post_step_mdp_hooks(self, step: TensorDictBase, following: TensorDictBase) -> tuple[Any, Any]:
        return self.transform_fake_tensordict(step), following
