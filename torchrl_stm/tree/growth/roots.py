"""What every kind of tree does before it grows: it is sized, and its roots are read and checked."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchrl.data import Composite

from torchrl_stm.kernels.arrays import Array, to_bytes, zeros
from torchrl_stm.kernels.host import fetch
from torchrl_stm.tree.entry.layout import EnvForm, Integers, Reals, TreeLayout, split_frames
from torchrl_stm.tree.entry.limits import check_fits
from torchrl_stm.tree.growth.checks import check_device
from torchrl_stm.tree.growth.generator import PruningGenerator
from torchrl_stm.tree.growth.states import merge_hashes
from torchrl_stm.tree.networks import fixed_distribution, over_observations
from torchrl_stm.tree.protocol import ForwardModel, States
from torchrl_stm.tree.settings import NETWORK_ROLES, TreeSettings

# Up to this many leaves in all, a GPU's trees keep their books on the host. A level's bookkeeping is hundreds
# of operations, and the host does each in less time than it takes to launch one.
MOST_LEAVES_BOOKED_ON_HOST = 4096


class Roots(NamedTuple):
    """Where `B` envs stand. `states` and `frames` are on their device, and the rest where the books are kept.

    Attributes:
        frames: `[B, S, bytes]`.
        keys: `[B, 2]`, the hashes of the states, if they are merged by a key.
        active: `[B]`, the envs that get leaves.
        extras: Whatever else was asked for.
    """

    states: States
    frames: Array
    keys: Array | None
    masks: Array | None
    active: Array
    extras: list[Array]


class Expander:
    """Sizes the trees of a batch of envs, and holds the generator of their random draws.

    This is not a module, so that an env's `eval()`, `to()` and `state_dict()` never reach the scorer.

    Args:
        settings: The tree's options.
        model: The simulator.
        batch_size: The env's, of any number of dimensions.
        observation_shape: The shape of one observation.
        observation_dtype: Its dtype.
        device: The device whose memory the trees must fit in. They are built where the observations are.
        seed: See `seed`.
        form: If it has parts, the observation is their bytes.
    """

    def __init__(
        self,
        settings: TreeSettings,
        model: ForwardModel,
        *,
        batch_size: torch.Size,
        observation_shape: torch.Size,
        observation_dtype: torch.dtype,
        device: torch.device | None = None,
        seed: int = 0,
        form: EnvForm | None = None,
    ) -> None:
        self.model = model
        self.batch_size = torch.Size(batch_size)
        self._observation_shape = torch.Size(observation_shape)
        self.layout = TreeLayout.plan(
            settings, model, self._observation_shape, observation_dtype, form or EnvForm()
        )
        device = device or torch.device("cpu")
        if device.type == "mps" and settings.depth:  # it lacks float64
            raise ValueError("Trees cannot be grown on mps. Keep the env on the CPU; networks may be on mps.")
        check_fits(settings, self.layout, self.batch_size.numel(), device, model._scratch_bytes)
        self.settings = _over_observations(settings, self.layout)
        given = self.settings.behaviour
        self._behaviour = given if callable(given) else fixed_distribution(given, self.layout.num_actions)
        self._generator = PruningGenerator(self.batch_size.numel(), seed)

    def spec(self, device: torch.device | None = None) -> Composite:
        return self.layout.spec(self.batch_size, device)

    def seed(self, seed: int | Sequence[int]) -> None:
        """Restarts the draws from one seed an env. A single `seed` means `seed`, `seed + 1`, ..."""
        self._generator.seed(seed)

    def state_dict(self) -> dict[str, Any]:
        return self._generator.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._generator.load_state_dict(state)

    def _begin(
        self, states: States, observations: Tensor, masks: Tensor | None, active: Tensor | None, *extras: Any
    ) -> tuple[dict[str, Array], Roots]:
        """Trees with no leaves yet, as `[B, ...]` arrays, and their roots."""
        self._check_roots(states, observations)
        num_envs, layout = self.batch_size.numel(), self.layout
        observations = observations.reshape(num_envs, *self._observation_shape)
        frames = to_bytes(split_frames(observations, layout.stack_size, layout.stack_dim))
        frames = frames.reshape(num_envs, layout.stack_size, -1)
        is_small = observations.is_cuda and num_envs * layout.max_leaves <= MOST_LEAVES_BOOKED_ON_HOST
        books = np.empty(0) if is_small and self.settings.depth else frames
        merges = self.settings.merge and self.settings.depth
        keys = merge_hashes(self.model, states, observations.device) if merges else None
        keys, legal, wanted, *others = fetch(books, keys, masks, active, *extras)
        wanted = ~zeros(num_envs, torch.bool, books) if wanted is None else wanted.reshape(num_envs)
        tree = layout.zeros(num_envs, books, frames)
        tree["frames"][:, : layout.stack_size] = frames
        tree["integers"][:, Integers.DEPTH] = int(self.settings.depth)
        lacks_edges = layout.num_outcomes > 1 and not layout.form.edges
        tree["integers"][:, Integers.STACK_DIM] = ~layout.stack_dim if lacks_edges else layout.stack_dim
        tree["reals"][:, Reals.GAMMA] = float(self.settings.gamma)
        if isinstance(self._behaviour, Tensor) and self.settings.depth:
            self._behaviour = self._behaviour.to(books.device, layout.real_dtype)
        return tree, Roots(states, frames, keys, legal, wanted, others)

    def _check_roots(self, states: States, observations: Tensor) -> None:
        if states.shape[:1] != (self.batch_size.numel(),):
            raise ValueError(
                f"{type(self.model).__name__}.capture must return one row for each of the "
                f"{self.batch_size.numel()} env(s), got shape {list(states.shape)}."
            )
        check_device(states, observations.device, f"{type(self.model).__name__}.capture", "states")
        shape, dtype = self.batch_size + self._observation_shape, self.layout.frame_dtype
        if observations.shape != shape or observations.dtype != dtype:
            raise ValueError(
                f"{self.model.observation_key!r} is {observations.dtype} of shape "
                f"{list(observations.shape)}, but its spec says {dtype} of shape {list(shape)}."
            )


def _over_observations(settings: TreeSettings, layout: TreeLayout) -> TreeSettings:
    """Takes stock modules apart once, as they run on every level."""
    listed = torch.arange(layout.num_actions) if layout.form.actions is None else layout.form.actions
    table = listed if layout.form.bounds is None else None
    networks = {
        name: over_observations(getattr(settings, name), name, role, actions=lambda: table)
        for name, role in NETWORK_ROLES.items()
    }
    return replace(settings, **networks)
