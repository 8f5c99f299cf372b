"""The transform that keeps a deep, pruned tree between steps."""

from collections.abc import Mapping, Sequence
from typing import Any

from tensordict import NestedKey, TensorDictBase
from torch import Tensor
from torchrl.envs import EnvBase

from torchrl_stm.models.adapter import LeafRule
from torchrl_stm.transform.binding import MASK_KEY
from torchrl_stm.transform.tree_transform import TreeExpansionTransform
from torchrl_stm.tree.protocol import ForwardModel, ObservationKey
from torchrl_stm.tree.settings import ROLLING_OPTIONS, Network, Proposal, RollingSettings, Weigh


class RollingTreeTransform(TreeExpansionTransform):
    """Writes `"tree"` as `TreeExpansionTransform` does, from a tree that it keeps between steps.

    A stretch is `hold` steps. For each one that the env plays, the tree grows one at its far end. So its
    cost follows `max_width`, whatever its depth. If the env is not where the tree expected, the next tree
    starts from the real state. `state_dict`, pickles and copies hold the trees.

    Args:
        depth: The steps from the root to a leaf, at the start of a stretch. A multiple of `hold`, and at
            most 10,000.
        hold: A path chooses an action at steps 0, `hold`, `2 * hold`, ... and repeats it in between.
        max_width: The most nodes of a level. `None` keeps all paths.
        beta: A level's pairs (node, action) are drawn without replacement, in proportion to
            `behaviour(action | node) * exp(beta * l)`, where `l` is the node's path score.
        weigh: `"rank"` puts `-log(rank)` in the place of `l`, so the rewards' scale does not matter. A node's
            rank is the number of nodes in its level that score at least as much.
        novelty: The weight, in that exponent, of a bonus for states whose bytes have lately been rare.
        switch: The mean chance, at each step inside a stretch, that a path draws a new action.
        persist: The chance that a path goes into its next stretch as it was: with its own chance to switch,
            and, if that is low, with its last action.
        budget: A tree earns `budget * max_width` simulator steps for each step played. What growing leaves
            over pays for dead ends and surprises.
        scorer: Maps `[N, *observation]` to `[N]`, `[N, 1]` or `[N, A]`, whose mean is added to `l`. The tree
            holds each leaf's as `TreeView.scores`.
        explore: The share of a uniform policy that is mixed into `behaviour`, so that no action dies out.
        reuse: Whether a stretch that the tree already holds is copied, and not simulated again.

    The other arguments are those of `TreeExpansionTransform`.

    Example:
        >>> import torch
        >>> from torchrl.envs import TransformedEnv
        >>> from torchrl_stm import RollingTreeTransform, TabularEnv, TreeView
        >>> mdp = TabularEnv(torch.eye(2).expand(2, 2, 2), torch.tensor([[0.0, 1.0], [2.0, 0.0]]))
        >>> env = TransformedEnv(mdp, RollingTreeTransform(depth=4, hold=1))
        >>> TreeView(env.reset()["tree"]).best_path.tolist() in ([1, 0, 1, 0], [0, 1, 0, 1])
        True
    """

    _given: TensorDictBase | None = None  # the input of the step under way

    def __init__(
        self,
        depth: int = 96,
        *,
        hold: int = 4,
        max_width: int | None = 32,
        beta: float = 1.0,
        weigh: Weigh = "score",
        novelty: float = 0.0,
        switch: float = 0.0,
        persist: float = 0.0,
        budget: float = 1.5,
        gamma: float = 0.99,
        scorer: Network | None = None,
        behaviour: Network | Tensor | Sequence[float] | None = None,
        explore: float = 0.0,
        candidates: int | None = None,
        proposal: Proposal | None = None,
        model: ForwardModel | EnvBase | None = None,
        num_samples: int = 1,
        leaf_transforms: Mapping[Any, LeafRule] | None = None,
        merge: bool = True,
        reuse: bool = True,
        store_next: bool = False,
        seed: int | None = None,
        observation_key: ObservationKey | None = None,
        mask_key: NestedKey | None = MASK_KEY,
        tree_key: NestedKey = "tree",
    ) -> None:
        super().__init__(
            depth,
            hold=hold,
            gamma=gamma,
            max_width=max_width,
            scorer=scorer,
            behaviour=behaviour,
            candidates=candidates,
            proposal=proposal,
            model=model,
            num_samples=num_samples,
            leaf_transforms=leaf_transforms,
            merge=merge,
            reuse=reuse,
            store_next=store_next,
            seed=seed,
            observation_key=observation_key,
            mask_key=mask_key,
            tree_key=tree_key,
        )
        self._settings = RollingSettings(
            **vars(self._settings),
            beta=beta,
            weigh=weigh,
            novelty=novelty,
            switch=switch,
            persist=persist,
            budget=budget,
            explore=explore,
        )

    def _inv_call(self, tensordict: TensorDictBase) -> TensorDictBase:
        # Only here is the action spelled as the tree has it: `_step` gets the base env's input.
        self._given = tensordict.copy()
        return tensordict

    def _after_step(self, output: TensorDictBase) -> TensorDictBase:
        given, self._given = self._given, None
        return self._bound().expand(output, given=given)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_given": None}

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={getattr(self._settings, name)!r}" for name in ROLLING_OPTIONS)
        return f"{type(self).__name__}({shown})"
