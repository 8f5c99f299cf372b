"""What a batch says about its trees and about the policy gradient."""

import torch
from tensordict import TensorDictBase

from torchrl_stm.training.learners.variance import gradient_variance
from torchrl_stm.training.loop.treeless import Actor
from torchrl_stm.tree.view import TreeView


def tree_metrics(batch: TensorDictBase, skipped: int = 1) -> dict[str, float]:
    """Means over `[envs, time]` steps. The simulator's leaves out the first `skipped`."""
    if "tree" not in batch:
        return {}
    trees = TreeView(batch["tree"])
    # A batch's first tree was rebuilt, so its count is that of a tree that reused all, or nothing.
    simulated = trees.simulator_steps[:, min(skipped, batch.shape[1] - 1) :]
    counts = {
        "tree_paths": trees.paths,
        "tree_simulator_steps": simulated,
        "tree_leaves": trees.distinct_leaves,
    }
    return {name: float(count.double().mean()) for name, count in counts.items()}


def variance_metrics(actor: Actor, batch: TensorDictBase, samples: int) -> dict[str, float]:
    """From evenly spaced steps, which are the least alike and take nothing from the random stream."""
    if not samples:
        return {}
    steps = batch.exclude("next").reshape(-1)
    chosen = torch.linspace(0, len(steps) - 1, min(samples, len(steps))).long()
    estimate = gradient_variance(actor, steps[chosen])
    return {"gradient_variance": estimate.variance, "gradient_signal_to_noise": estimate.signal_to_noise}
