"""Grows a new tree for each env at each step, and writes it as the "tree" entry."""

from collections.abc import Sequence
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor

from torchrl_stm.kernels.arrays import Array
from torchrl_stm.kernels.host import HostReader
from torchrl_stm.tree.entry.edges import record_edges
from torchrl_stm.tree.entry.layout import Integers
from torchrl_stm.tree.entry.packing import Leaves, pack_leaves, pack_root
from torchrl_stm.tree.growth.branchers import NO_LEGAL_ACTION, AllActions, Brancher, LegalActions
from torchrl_stm.tree.growth.candidates import Candidates
from torchrl_stm.tree.growth.level import Level
from torchrl_stm.tree.growth.loop import Growth
from torchrl_stm.tree.growth.observer import Observer
from torchrl_stm.tree.growth.pruning import Pruner
from torchrl_stm.tree.growth.roots import Expander, Roots
from torchrl_stm.tree.growth.schedule import Stretch, plan_stretches
from torchrl_stm.tree.growth.table import StepTable
from torchrl_stm.tree.protocol import States


class TreeExpander(Expander):
    """Keeps a table of recent simulator steps, which only saves time.

    The table is left out of pickles and state dicts. Apart from the count of simulator steps, a tree is the
    same without it, bit for bit.
    """

    _table: StepTable | None = None
    _table_setting = ("cpu", False)
    _stretches: Sequence[Stretch] = ()

    @torch.no_grad()
    def expand(
        self,
        states: States,
        observations: Tensor,
        *,
        masks: Tensor | None = None,
        active: Tensor | None = None,
        after_step: bool = False,
        redraw: bool = True,
    ) -> TensorDict:
        """Returns the `"tree"` entry.

        Args:
            states: From `model.capture`, one row an env.
            observations: `[*batch_size, *observation]`.
            masks: `[envs, A]` bool, the legal actions, if the form is masked.
            active: One bool an env. The other envs get trees with no leaves.
            after_step: All envs have moved on. Otherwise `active` means a partial reset, which frees
                none of the remembered steps.
            redraw: `False` prunes with the draws of the last call, which builds its trees again.
        """
        tree, roots = self._begin(states, observations, masks, active)
        if self.settings.depth == 0:
            if roots.masks is not None and (roots.active & ~roots.masks.any(1)).any():
                raise ValueError(NO_LEGAL_ACTION)
            pack_root(tree, roots.active, roots.masks)
        else:
            if redraw:
                self._generator.advance(roots.active)
            table = self._take_table(roots, is_partial=active is not None and not after_step)
            history = table.plant(roots)
            self._grow(tree, table, Level.of_roots(history, roots.active, self.layout.real_dtype))
            self._table = table
        return self.layout.to_entry(tree, self.batch_size)

    def forget(self) -> None:
        """Drops the remembered steps. Call it when a reusable model changes."""
        self._table = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_table": None}

    def _grow(self, tree: dict[str, Array], table: StepTable, level: Level) -> None:
        """Fills `tree`, whose arrays are `[B, ...]` zeros, from the roots in `level`."""
        settings, layout, host = self.settings, self.layout, HostReader()
        observer, simulated = (
            Observer(table, host, layout.num_actions),
            tree["integers"][:, Integers.SIMULATOR_STEPS],
        )
        brancher = self._brancher(observer, tree)
        pruner = Pruner(settings, layout, observer, self._generator, brancher, len(simulated))
        growth = Growth(settings, layout, table, host, pruner, brancher, simulated)
        leaves, numbers = None, level.envs * 0
        for depth, leaves in enumerate(growth.levels(level, self._stretches)):
            if layout.has_edges:
                steps = numbers[leaves.parents] * layout.num_actions + leaves.actions % layout.num_actions
                numbers = record_edges(
                    tree, depth, leaves.envs, steps, leaves.chances, leaves.valid, leaves.twins
                )
        if leaves is not None:
            stacks = leaves.history, table.observation_keys(leaves.history)
            sums = leaves.rewards, leaves.probabilities, leaves.paths
            packed = Leaves(leaves.valid, leaves.live, leaves.envs, *stacks, *sums, brancher.legal(leaves))
            pack_leaves(tree, packed, table.rows.frames, layout, host)

    def _brancher(self, observer: Observer, tree: dict[str, Array]) -> Brancher:
        common = self.layout, observer, self._behaviour, int(self.settings.hold)
        if self.settings.candidates is not None:
            return Candidates(*common, self.settings.proposal, self._generator, tree["candidates"])
        return LegalActions(*common) if self.layout.form.masked else AllActions(*common)

    def _take_table(self, roots: Roots, is_partial: bool) -> StepTable:
        # It is put back on success only, so steps that failed a check are never reused.
        table, self._table = self._table, None
        # Tensors made in inference mode cannot be written outside it.
        setting = str(roots.frames.device), torch.is_inference_mode_enabled()
        if table is None or setting != self._table_setting:
            self._table_setting = setting
            self._stretches = plan_stretches(self.settings, self.layout, self.model, roots.states)
            longest = self._stretches[0].steps
            return StepTable(self.model, self.layout, roots, longest=longest, merge=self.settings.merge)
        if not (self.settings.reuse and self.settings.merge and self.model.reusable):
            table.forget()
        elif not is_partial:
            table.age()
        return table
