"""Refuses a tree that cannot fit in memory."""

import torch

from torchrl_stm.kernels.memory import format_bytes, get_total_memory
from torchrl_stm.tree.entry.layout import TreeLayout
from torchrl_stm.tree.settings import TreeSettings

# The spec's two bounds, the current tree and the next.
_TREE_COPIES = 4
# The table of steps holds the last tree's and this one's, with room to grow.
_TABLE_COPIES = 3
# A simulator state, its hashes and a node's bookkeeping.
_BYTES_A_STEP = 1024


def check_fits(
    settings: TreeSettings, layout: TreeLayout, num_envs: int, device: torch.device, scratch_bytes: int
) -> None:
    most = layout.max_leaves
    steps = [min(parents * layout.branching(depth), most) for depth, parents in enumerate(layout.parents)]
    table_bytes = sum(steps) * (layout.frame_bytes + _BYTES_A_STEP)
    widest_bytes = max(steps, default=0) * min(settings.hold, layout.stack_size) * scratch_bytes
    needed = num_envs * (_TREE_COPIES * layout.tree_bytes + _TABLE_COPIES * table_bytes + widest_bytes)
    available = get_total_memory(device)
    if available is None or needed <= available:
        return
    advice = "Set max_width (for example to 1024)" if settings.max_width is None else "Lower max_width"
    raise MemoryError(
        f"Trees of depth={settings.depth} and max_width={settings.max_width} need up to "
        f"{format_bytes(needed)} for {num_envs} env(s) ({format_bytes(layout.tree_bytes)} a stored tree), "
        f"and {device} has {format_bytes(available)}. {advice}, or lower depth or the number of envs."
    )
