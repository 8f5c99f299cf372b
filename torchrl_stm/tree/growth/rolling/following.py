"""Compares rolling trees with the step that their envs took, and moves their roots along."""

from typing import NamedTuple

from torchrl_stm.kernels.arrays import Array, arange, namespace
from torchrl_stm.kernels.host import HostReader
from torchrl_stm.tree.growth.rolling.memory import Memory, Route
from torchrl_stm.tree.growth.roots import Roots
from torchrl_stm.tree.growth.schedule import Stretch
from torchrl_stm.tree.growth.table import StepTable
from torchrl_stm.tree.settings import RollingSettings


class Move(NamedTuple):
    """The step that the envs have taken.

    Attributes:
        actions: One an env, as the model takes it. `None` if that is unknown: then the states alone decide.
        stepped: One bool an env, unless all have stepped.
    """

    actions: Array | None
    stepped: Array | None = None


def follow_envs(
    memory: Memory, table: StepTable, roots: Roots, move: Move | None, simulated: Array, host: HostReader
) -> tuple[Array, Array, Array]:
    """The table must still hold the last roots.

    Returns:
        `[B]` masks of the envs that moved, that finished a level, and that are not where their tree expected.
    """
    moved = roots.active & (move is not None)
    if move is not None and move.stepped is not None:
        moved = moved & move.stepped.reshape(-1)
    expected = roots.active & ~moved & (memory.sizes > 0)
    if move is None or move.stepped is not None:
        expected = expected & table.hold_states(table.newest_root_rows[:, None], roots)[:, 0]
    if move is None:
        return moved, moved, roots.active & ~expected
    edges = memory.first_edges() & moved[:, None]
    if move.actions is not None:
        played = move.actions.reshape(len(edges), 1, -1)
        edges = edges & (memory.first_actions().reshape(*edges.shape, -1) == played).all(2)
    edges = _leading_to(roots, edges, memory, table, simulated, host)
    rolled = memory.advance(edges)
    memory.sizes = memory.sizes * roots.active  # The others have terminated.
    return moved, rolled, roots.active & ~(expected | edges.any(1))


def _leading_to(
    roots: Roots, edges: Array, memory: Memory, table: StepTable, simulated: Array, host: HostReader
) -> Array:
    """Those of the `[B, W]` `edges` of level 1 whose next step reaches `roots`, and does not terminate."""
    xp = namespace(edges)
    rows = memory.edges.history[memory.envs[:, None], 1, memory.edges.twins[:, 1], -1]
    inside = edges & (memory.played < memory.span - 1)[:, None]
    traced = on_trail = edges & False
    if memory.span > 1 and roots.keys is not None:
        keys = memory.edges.trails[memory.envs, 1, :, memory.played.clip(max=memory.span - 2)]
        traced, on_trail = inside & (keys != 0).any(2), (keys == roots.keys[:, None]).all(2)
        inside = inside & ~traced
    if memory.span > 1 and (not host.is_free(inside) or inside.any()):
        # The state is not stored and its key is not known, so this step is simulated again.
        starts = xp.broadcast_to(table.newest_root_rows[:, None], edges.shape).reshape(-1)
        actions, step = memory.first_actions(), Stretch(0, 1, chooses=False, seen=0, drawn=0)
        lookup = table.look_up(starts, actions.reshape(-1, *actions.shape[2:]), inside.reshape(-1), step)
        missing, in_use = host.count(lookup.missing, lookup.in_use)
        ends, steps = table.fill(lookup, missing, in_use, host)
        simulated += steps.reshape(edges.shape).sum(1)
        rows = xp.where(inside, ends.reshape(edges.shape), rows)
    rows = rows * (edges & ~traced)
    return edges & xp.where(traced, on_trail, table.hold_states(rows, roots) & ~table.rows.terminated[rows])


def plan_after(best: Route, settings: RollingSettings, *, steps: int) -> Route:
    """What is left of the best paths after `steps`, cut into the stretches of a tree that starts there."""
    times, hold = arange(int(settings.depth), best.steps), int(settings.hold)
    if not settings.switch:
        times = times // hold * hold + (hold - 1) // 2
    times = namespace(times).minimum(times + steps, (best.steps - 1).clip(min=0)[:, None])
    actions = best.actions[arange(len(times), times)[:, None], times]
    return Route(best.nodes, actions, best.steps - steps)
