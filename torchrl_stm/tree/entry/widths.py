"""How many nodes each level of a tree has room for."""

import math
from typing import NamedTuple

from torchrl_stm.tree.settings import RollingSettings, TreeSettings


class Widths(NamedTuple):
    """The fields of `TreeLayout` of these names."""

    width: int | None
    parents: tuple[int, ...]
    crowded: tuple[bool, ...]
    max_leaves: int


def fresh_widths(
    settings: TreeSettings, choices: tuple[int, ...], actions: int, outcomes: int, narrowed: bool
) -> Widths:
    """For a tree that is grown anew at each step. A masked one is `narrowed`, but for an old pickle's."""
    depth, width = len(choices), settings.max_width
    smallest = actions * max(choices[1:], default=1) * outcomes if depth else 1
    if width is not None and width < smallest:
        raise ValueError(
            f"max_width={width} cannot keep a leaf for each of the {actions} first actions at depth "
            f"{depth}. The smallest width that works is {smallest}."
        )
    if width is not None and narrowed:
        # Room for every path of the tree without a mask to choose once more.
        width = min(int(width), actions ** (1 + math.ceil(depth / settings.hold)) * outcomes**depth)
    parents, crowded, nodes = [], [], 1
    for count in choices:
        children = nodes * count * outcomes
        fitting = children if width is None else min(children, int(width))
        parents.append(fitting // (count * outcomes))
        crowded.append(fitting < children)
        nodes = fitting
    return Widths(width, tuple(parents), tuple(crowded), nodes)


def rolling_widths(settings: RollingSettings, choices: tuple[int, ...], outcomes: int) -> Widths:
    """Each level was once the last, so all have the same room."""
    depth, width = len(choices), settings.max_width
    if width is not None and width < outcomes:
        raise ValueError(f"max_width={width} cannot hold the {outcomes} outcomes of one step.")
    whole = math.prod(choices) * outcomes**depth
    crowded = width is not None and (width < whole or settings.switch > 0)
    room = int(width or 0) if crowded else whole
    return Widths(width, (room // outcomes,) * depth, (crowded,) * depth, room)
