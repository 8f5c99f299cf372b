"""Writes rolling trees as the arrays of the "tree" entry."""

import torch

from torchrl_stm.kernels.arrays import Array, arange, namespace, to_array, to_tensor
from torchrl_stm.kernels.host import HostReader
from torchrl_stm.tree.entry.layout import Steps, TreeLayout
from torchrl_stm.tree.entry.packing import Leaves, pack_leaves
from torchrl_stm.tree.growth.branchers import NO_LEGAL_ACTION
from torchrl_stm.tree.growth.candidates import within
from torchrl_stm.tree.growth.rolling.memory import Memory, Route
from torchrl_stm.tree.growth.table import StepTable


def write_trees(
    tree: dict[str, Array],
    memory: Memory,
    best: Route,
    table: StepTable,
    layout: TreeLayout,
    active: Array,
    host: HostReader,
) -> None:
    """Fills the rows of `tree` in the `[B]` mask `active`."""
    xp, edges, descent, dtype = namespace(active), memory.edges, memory.descent, tree["rewards"].dtype
    valid = ((memory.last(descent.entries) >= 0) & active[:, None]).reshape(-1)
    live = valid & ~memory.last(edges.terminated).reshape(-1)
    history = memory.last_history().reshape(len(valid), -1) * valid[:, None]
    masks = table.masks[history[:, -1]] if layout.form.masked else None
    if masks is not None:
        host.require(masks.any(1) | ~live, NO_LEGAL_ACTION)
    chances = descent.probabilities.reshape(len(valid), -1)
    # A leaf that can be reached stays so in float32.
    chances = xp.where(chances > 0, chances.clip(min=torch.finfo(layout.real_dtype).tiny), 0)
    leaves = Leaves(
        valid=valid,
        live=live,
        envs=arange(len(valid), valid) // memory.width,
        history=history,
        keys=table.observation_keys(history),
        rewards=xp.asarray(memory.last(descent.totals).reshape(-1), dtype=dtype),
        probabilities=xp.asarray(chances, dtype=dtype),
        paths=xp.asarray(descent.paths.reshape(-1), dtype=dtype),
        masks=masks,
        scores=memory.last(edges.values).reshape(-1),
    )
    pack_leaves(tree, leaves, table.rows.frames, layout, host)

    tree["steps"][:, Steps.TO_LEAVES] = (len(layout.choices) - memory.played) * active
    tree["steps"][:, Steps.OF_BEST_PATH] = steps = best.steps * active
    taken = arange(best.actions.shape[1], steps) < steps[:, None]
    tree["best_path"][:] = xp.where(
        taken.reshape(*taken.shape, *[1] * (best.actions.ndim - 2)), best.actions, 0
    )
    if layout.form.bounds is not None:
        _write_candidates(tree, memory, layout)
    if layout.has_edges:
        _write_edges(tree, memory, layout, active)


def _write_candidates(tree: dict[str, Array], memory: Memory, layout: TreeLayout) -> None:
    """A candidate that was not drawn has no leaf, and any action within the bounds will do for it."""
    assert layout.form.bounds is not None
    labels = arange(layout.num_actions, memory.envs)[:, None]
    has_label = memory.first_edges()[:, None] & (memory.first_labels()[:, None] == labels)
    drawn = memory.first_actions()[memory.envs[:, None], (has_label * 1).argmax(2)]
    tree["candidates"][:] = to_array(within(layout.form.bounds, to_tensor(drawn)))


def _write_edges(tree: dict[str, Array], memory: Memory, layout: TreeLayout, active: Array) -> None:
    """As `entry/edges.py` has them. A level is one step. Below the last, each leaf leads to itself."""
    xp, edges, envs = namespace(active), memory.edges, memory.envs[:, None, None]
    is_node, below = memory.descent.entries >= 0, arange(memory.levels, envs)[:, None] + 1
    numbers, within_tree = is_node.cumsum(2) - 1, below <= memory.sizes[:, None, None]
    parents, twins = edges.parents[:, 1:], edges.twins[:, 1:]
    labels = edges.actions[:, 1:, :, 0] if layout.form.bounds is None else edges.labels[:, 1:]
    steps = numbers[envs, below - 1, parents] * layout.num_actions + labels
    chances = edges.chances[:, 1:] * ((edges.weights[:, 1:] > 0) & is_node[envs, below - 1, parents])
    leaves = memory.last(numbers)[:, None]
    chances = xp.where(within_tree, chances, memory.last(is_node)[:, None] * 1) * active[:, None, None]
    tree["chances"][:] = chances
    tree["edges"][..., 0] = xp.where(within_tree, steps, leaves * layout.num_actions) * (chances > 0)
    tree["edges"][..., 1] = xp.where(within_tree, numbers[envs, below, twins], leaves) * (chances > 0)
