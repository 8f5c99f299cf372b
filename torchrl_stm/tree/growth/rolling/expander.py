"""Moves each env's tree to where the env now stands, grows it, and writes it as the "tree" entry."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor

from torchrl_stm.kernels.arrays import Array, namespace, to_array, to_tensor
from torchrl_stm.kernels.host import HostReader
from torchrl_stm.kernels.selection import compact
from torchrl_stm.tree.entry.layout import Integers
from torchrl_stm.tree.growth.observer import Observer
from torchrl_stm.tree.growth.rolling.effort import Effort
from torchrl_stm.tree.growth.rolling.following import Move, follow_envs, plan_after
from torchrl_stm.tree.growth.rolling.grower import Grower
from torchrl_stm.tree.growth.rolling.memory import Memory, Route
from torchrl_stm.tree.growth.rolling.novelty import MOST_FEATURES, no_counts
from torchrl_stm.tree.growth.rolling.writing import write_trees
from torchrl_stm.tree.growth.roots import Expander, Roots
from torchrl_stm.tree.growth.schedule import longest_stretch
from torchrl_stm.tree.growth.table import StepTable
from torchrl_stm.tree.protocol import States
from torchrl_stm.tree.settings import RollingSettings


@dataclass
class _Kept:
    """All that outlives a step, but for the generator."""

    table: StepTable
    memory: Memory
    effort: Effort
    counts: Array
    best: Route | None = None  # as the last step left it

    def arrays(self) -> dict[str, Array]:
        return self.memory.arrays() | self.effort.arrays() | {"counts": self.counts}


class RollingExpander(Expander):
    """Its `state_dict` holds the trees, so they go on from it exactly as they would have."""

    settings: RollingSettings
    _kept: _Kept | None = None
    _kept_setting = ("cpu", False)
    _loaded: dict[str, Any] | None = None  # until the next call shows the device and the form of a state

    def seed(self, seed: int | Sequence[int]) -> None:
        super().seed(seed)
        self._kept = self._loaded = None

    @torch.no_grad()
    def expand(
        self,
        states: States,
        observations: Tensor,
        *,
        masks: Tensor | None = None,
        active: Tensor | None = None,
        move: Move | None = None,
        restart: bool = False,
    ) -> TensorDict:
        """Returns the `"tree"` entry. The arguments are those of `TreeExpander.expand`, but for two.

        Args:
            move: The step that led here. Without it, a tree stays as it is if its env has not moved.
            restart: The `active` envs were reset.
        """
        tree, roots = self._begin(states, observations, masks, active, *(move or ()))
        move = None if move is None else Move(*roots.extras)
        kept, host = self._take_kept(roots), HostReader()
        memory, table, simulated = kept.memory, kept.table, tree["integers"][:, Integers.SIMULATOR_STEPS]
        plan = plan_after(kept.best or memory.best_route(), self.settings, steps=int(move is not None))
        if restart:
            moved = rolled = roots.active & False
            restarted = roots.active
        else:
            moved, rolled, restarted = follow_envs(memory, table, roots, move, simulated, host)
        kept.effort.after_step(moved, rolled, restarted)
        memory.restart(restarted)
        memory.descend()

        (planted,) = [len(states)] if active is None else host.count(roots.active)
        if planted:
            table.plant(roots, None if planted == len(states) else compact(roots.active, planted))
        grower = Grower(
            self.settings,
            self.layout,
            Observer(table, host, self.layout.num_actions),
            self._behaviour,
            self._generator,
            memory,
            kept.effort,
            kept.counts,
            simulated,
            plan,
            guides=namespace(restarted).where(restarted & (not restart), 0, -1),
            is_owed=(rolled & (memory.sizes == memory.levels - 1)) | restart,
        )
        if grower.grow(roots.active):
            memory.descend()
        table.keep_only(memory.rows_in_use(), reuse=self.settings.reuse)
        kept.best = memory.best_route()
        write_trees(tree, memory, kept.best, table, self.layout, roots.active, host)
        self._kept = kept
        return self.layout.to_entry(tree, self.batch_size)

    def states_in_use(self) -> States:
        assert self._kept is not None
        return self._kept.table.states_in_use()

    def state_dict(self) -> dict[str, Any]:
        saved = self._saved() if self._kept is not None else copy.deepcopy(self._loaded)
        return super().state_dict() | ({} if saved is None else {"memory": saved})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if not self.fits(state):
            raise ValueError(
                f"The saved rolling trees are of another kind. They have {state['memory']['kind']}, "
                f"and this transform has {self._kind()}."
            )
        super().load_state_dict(state)
        self._kept, self._loaded = None, copy.deepcopy(state.get("memory"))

    def fits(self, state: dict[str, Any]) -> bool:
        return "memory" not in state or state["memory"]["kind"] == self._kind()

    def _kind(self) -> str:
        """What the form and the meaning of the memory depend on."""
        settings, layout = self.settings, self.layout
        model: Any = self.model
        names = []
        while model is not None:
            names.append(type(model).__name__)
            model = getattr(model, "inner", None)
        return (
            f"depth={settings.depth}, hold={settings.hold}, merge={settings.merge}, "
            f"{'' if settings.novelty else 'no '}novelty, a width of {layout.max_leaves}, "
            f"{layout.num_actions} actions, {layout.num_outcomes} outcomes, "
            f"{layout.stack_size} frames of {layout.frame_bytes} bytes, and the model {' on '.join(names)}"
        )

    def _saved(self) -> dict[str, Any]:
        assert self._kept is not None
        arrays = {name: to_tensor(array).to("cpu", copy=True) for name, array in self._kept.arrays().items()}
        return {"kind": self._kind(), "arrays": arrays, "table": self._kept.table.state_dict()}

    def _take_kept(self, roots: Roots) -> _Kept:
        """It is put back on success only, so after an error the trees start anew."""
        # Tensors made in inference mode cannot be written outside it.
        setting = str(roots.frames.device), torch.is_inference_mode_enabled()
        if self._kept is not None and setting != self._kept_setting:
            self._kept, self._loaded = None, self._saved()
        kept, loaded, self._kept, self._loaded = self._kept, self._loaded, None, None
        self._kept_setting = setting
        if kept is not None:
            return kept
        kept = self._new_kept(roots)
        if loaded is not None:
            kept.table.load_state_dict(loaded["table"])
            for name, array in kept.arrays().items():
                array[:] = to_array(loaded["arrays"][name].to(to_tensor(array).device))
            kept.memory.descend()
        return kept

    def _new_kept(self, roots: Roots) -> _Kept:
        settings, layout, model, like = self.settings, self.layout, self.model, roots.active
        # Inside a stretch the env is checked by simulating its step again, which must give the same. Where
        # a copied env has chance it does not, and the tree starts anew as it would at the stretch's end.
        repeats = model.reusable or model._has_handles
        span = longest_stretch(settings, layout, model, roots.states) if repeats else 1
        table = StepTable(model, layout, roots, longest=span, merge=settings.merge)
        memory = Memory(
            layout, len(like), like, span=span, hold=int(settings.hold), gamma=float(settings.gamma)
        )
        pairs = layout.parents[0]
        effort = Effort(memory, pairs, settings.budget * pairs if layout.crowded[0] else None)
        features = table.features(memory.envs, MOST_FEATURES).shape[1] if settings.novelty else 0
        return _Kept(table, memory, effort, no_counts(len(like), features, like))
