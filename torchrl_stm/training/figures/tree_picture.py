"""A picture of one tree: its root, its first actions, and the leaves that each leads to."""

from collections.abc import Sequence

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tensordict import TensorDictBase
from torch import Tensor

from torchrl_stm.actor import SoftTreeMaxActor
from torchrl_stm.tree.view import TreeView


@torch.no_grad()
def draw_tree(
    step: TensorDictBase, actor: SoftTreeMaxActor, *, action_names: Sequence[str] = (), max_leaves: int = 6
) -> Figure:
    """Draw the tree of one env at one step, with a row of leaves for each first action.

    A leaf shows its path score, its probability given the action, and its newest frame. That is red where
    it is brighter than the median leaf, and blue where it is darker.

    Args:
        step: holds one `"tree"` of `[stack, height, width]` observations, such as `env.reset()[0]`.
        actor: scores the leaves.
        action_names: such as `env.action_names`; numbers by default.
        max_leaves: a row shows this many of its highest-scoring leaves.
    """
    if step.batch_size.numel() != 1:
        raise ValueError(f"draw_tree draws one tree; index this batch of shape {list(step.shape)} first")
    if max_leaves < 1:
        raise ValueError(f"max_leaves must be at least 1, got {max_leaves}")
    step = step.reshape(1)
    policy = actor.get_dist_params(step.copy())["logits"][0].softmax(-1).cpu()
    tree = TreeView(step["tree"][0])
    root = tree.root_observation().cpu()
    if root.ndim != 3:
        raise ValueError(f"draw_tree needs stacks of grey frames, got observations of {list(root.shape)}")
    names = list(action_names or map(str, range(tree.num_actions)))
    if len(names) != tree.num_actions:
        raise ValueError(f"the tree has {tree.num_actions} actions, got {len(names)} action_names")

    frames, chances, ended = tree.observations()[:, -1].cpu(), tree.probabilities.cpu(), tree.terminated.cpu()
    thetas = tree.scores if actor.leaf_net is None else tree.evaluate(actor.leaf_net)
    thetas = thetas.reshape(len(frames), -1)
    # At depth 0 each action has its own score of the root. Deeper, the policy averages them.
    thetas = thetas if tree.depth == 0 else thetas.mean(-1, keepdim=True)
    scores = ((tree.rewards / tree.leaf_discount())[:, None] + thetas).expand_as(chances).cpu()
    usual = root[-1] if ended.all() else frames[~ended].median(0).values

    counts = (chances > 0).sum(0)
    columns = min(max_leaves, int(counts.max()))
    figure = Figure(figsize=(4.6 + 1.5 * columns, max(3, 1.6 * len(names) + 0.5)), layout="constrained")
    figure.suptitle(f"Depth {tree.depth}: {_count(float(tree.paths))} paths, {len(frames):,} distinct leaves")
    grid = figure.add_gridspec(len(names), 2 + columns, width_ratios=[1.6, 1.4] + [1] * columns)
    _show(figure.add_subplot(grid[:, 0]), root[-1], root[-1], "root")
    for action, name in enumerate(names):
        reached = chances[:, action].nonzero()[:, 0]
        shown = reached[scores[reached, action].argsort(descending=True, stable=True)[:columns]]
        label = figure.add_subplot(grid[action, 1], xlim=(0, 1), ylim=(0, 1))
        label.barh(0.45, [1, float(policy[action])], height=0.12, color=["0.9", "C0"])
        label.text(0, 0.58, f"{name}  {policy[action]:.1%}", weight="bold")
        label.text(0, 0.24, f"{len(shown)} of {len(reached)} leaves", color="0.4")
        label.axis("off")
        for column, leaf in enumerate(shown.tolist()):
            axes = figure.add_subplot(grid[action, 2 + column])
            title = f"score {scores[leaf, action]:.3f}\np = {chances[leaf, action]:.3g}"
            _show(axes, frames[leaf], frames[leaf] if ended[leaf] else usual, title)
            if ended[leaf]:
                axes.text(0.5, 0.5, "terminated", color="white", ha="center", transform=axes.transAxes)
    return figure


def _count(paths: float) -> str:
    """A rolling tree whose paths keep meeting has too many to spell out."""
    return f"{paths:,.0f}" if paths < 1e9 else f"{paths:.1e}"


def _show(axes: Axes, frame: Tensor, usual: Tensor, title: str) -> None:
    """Sibling leaves differ in a few pixels, which nobody would find unmarked."""
    image = frame[..., None].repeat(1, 1, 3).float() / (1 if frame.is_floating_point() else 255)
    image[frame > usual] = torch.tensor([1.0, 0.15, 0.1])
    image[frame < usual] = torch.tensor([0.1, 0.3, 0.9])
    axes.imshow(image.clamp(0, 1).numpy(), interpolation="nearest")
    axes.set_title(title, fontsize=8)
    axes.axis("off")
