"""Films the tree of `torchrl-stm play` in MsPacman, as a GIF.

python -m benchmarks.atari.animate benchmarks/results/rolling_tree.gif

The left half has the tree's paths in the maze, and the right half has its levels.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torchrl.envs import ExplorationType, TransformedEnv, set_exploration_type

from torchrl_stm import RollingTreeTransform
from torchrl_stm.training import Settings
from torchrl_stm.training.assembly.parts import make_task
from torchrl_stm.training.assembly.playing import tree_options_of
from torchrl_stm.training.learners.rolling import best_leaf_actor
from torchrl_stm.training.options import PlayOptions

# The bytes of RAM with the player's place, and what to add for the middle of her sprite.
PLACE, TO_SCREEN = [10, 16], np.array([-8.5, 6.5])
MAZE_ROWS, ZOOM = 174, np.array([2.5, 1.75])
LONGEST_MOVE = 40  # in pixels; a longer one went through a tunnel
PANEL_WIDTH, MARGIN = 400, 20
BACKGROUND, TRIED, BEST, DIED, TEXT = "#1c1c20", "#6aa6e6", "#ffd23c", "#ff5050", "#dcdcdc"
FONT = ImageFont.load_default(13)


class Node(NamedTuple):
    parent: int
    """Its column in the level above."""
    place: np.ndarray
    colour: str


Levels = list[dict[int, Node]]


def levels_of(tree: RollingTreeTransform, place: np.ndarray) -> Levels:
    """Each level's nodes, by column. `TreeView` has only the leaves, so this reads the tree's own arrays."""
    (expander,) = tree._bound()._expanders.values()
    memory, table = expander._kept.memory, expander._kept.table
    edges, best = memory.edges, memory.best_route().nodes[0]
    levels = [{int(best[0]): Node(0, place, BEST)}]
    for level in range(1, int(memory.sizes[0]) + 1):
        entries = memory.descent.entries[0, level]
        rams = table.observations(torch.as_tensor(edges.history[0, level])).numpy()
        colours = np.where(edges.terminated[0, level], DIED, TRIED)
        colours[best[level]] = BEST
        levels.append(
            {
                int(column): Node(
                    int(edges.parents[0, level, entries[column]]), rams[column, PLACE], colours[column]
                )
                for column in np.flatnonzero(entries >= 0)
            }
        )
    return levels


def heights_of(levels: Levels) -> list[dict[int, float]]:
    """Centred, and in the order of their parents, so that no edges cross."""
    heights = [dict.fromkeys(levels[0], 0.0)]
    for level in levels[1:]:
        order = sorted(level, key=lambda column: heights[-1][level[column].parent])
        heights.append({column: place - (len(order) - 1) / 2 for place, column in enumerate(order)})
    return heights


def draw(screen: torch.Tensor, levels: Levels, options: PlayOptions) -> Image.Image:
    width, height = (int(size) for size in ZOOM * (screen.shape[1], MAZE_ROWS))
    image = Image.new("RGB", (width + PANEL_WIDTH, height), BACKGROUND)
    image.paste(Image.fromarray(screen[:MAZE_ROWS].numpy()).resize((width, height), Image.Resampling.NEAREST))
    pen, heights = ImageDraw.Draw(image), heights_of(levels)
    pen.fontmode = "1"  # smooth letters would need more colours
    across = (PANEL_WIDTH - 2 * MARGIN) * options.hold / options.depth
    down = (height - 4 * MARGIN) / options.max_width

    def in_panel(level: int, column: int) -> tuple[float, float]:
        return width + MARGIN + level * across, height / 2 + heights[level][column] * down

    nodes = [(level, *entry) for level in range(1, len(levels)) for entry in levels[level].items()]
    for level, column, node in sorted(nodes, key=lambda entry: (TRIED, DIED, BEST).index(entry[2].colour)):
        style = {"fill": str(node.colour), "width": 3 if node.colour == BEST else 1}
        pen.line([in_panel(level - 1, node.parent), in_panel(level, column)], **style)
        ends = np.array([levels[level - 1][node.parent].place, node.place]) + TO_SCREEN
        if np.abs(ends[0] - ends[1]).max() < LONGEST_MOVE:
            pen.line([tuple(end) for end in (ends * ZOOM).clip(max=width)], **style)
    for place, (label, colour) in enumerate(
        [("best path", BEST), ("other paths", TRIED), ("life lost", DIED)]
    ):
        pen.text((width + MARGIN + 100 * place, MARGIN), label, colour, FONT, anchor="lm")
    pen.text((width + MARGIN, height - MARGIN), "now", TEXT, FONT, anchor="lm")
    pen.text((image.width - MARGIN, height - MARGIN), f"{options.depth} steps ahead", TEXT, FONT, anchor="rm")
    return image


def film(start: int, count: int) -> Iterator[Image.Image]:
    """A picture after each stretch, from the one numbered `start`."""
    options = PlayOptions(game="MsPacman")
    game = make_task(Settings.from_preset("rolling", game=options.game), torch.device("cpu")).make_env(1)
    tree = RollingTreeTransform(**tree_options_of(options))
    env, actor = TransformedEnv(game, tree), best_leaf_actor()
    step = env.reset(seed=0)
    for stretch in range(start + count):
        if stretch >= start:
            yield draw(game.screens()[0], levels_of(tree, step["ram"][0, PLACE].numpy()), options)
        for _ in range(options.hold):
            with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
                _, step = env.step_and_maybe_reset(actor(step))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--start", type=int, default=20, help="the stretches to play first")
    parser.add_argument("--pictures", type=int, default=80)
    options = parser.parse_args()
    first, *others = film(options.start, options.pictures)
    first.save(options.out, save_all=True, append_images=others, duration=200, loop=0)


if __name__ == "__main__":
    main()
