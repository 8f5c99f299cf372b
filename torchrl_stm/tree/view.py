"""The public way to read a "tree" entry."""

from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple, cast

import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor

from torchrl_stm.kernels.arrays import Array, arange, to_array, to_tensor
from torchrl_stm.kernels.selection import compact
from torchrl_stm.tree.entry.edges import back_up
from torchrl_stm.tree.entry.layout import Integers, Reals, Steps, join_frames
from torchrl_stm.tree.entry.ordered import take_rows
from torchrl_stm.tree.networks import DEFAULT_CHUNK_SIZE, evaluate, over_observations
from torchrl_stm.tree.policies import check_network
from torchrl_stm.tree.protocol import Observations
from torchrl_stm.tree.settings import Network, check_integer


class _Header(NamedTuple):
    depth: int
    stack_dim: int
    lacks_edges: bool
    most_leaves: int
    most_observations: int
    all_observations: int


@torch.compiler.disable(
    reason="A tree's sizes depend on its data, so what reads it cannot be one graph. Compile its leaf_net "
    "instead, with torch.compile(leaf_net, dynamic=True), or leave out fullgraph=True."
)
def _entries_of(tree: TensorDictBase) -> dict[str, Any]:
    entries: dict[str, Any] = dict(tree.items())
    if entries["integers"].is_inference() and not torch.is_inference_mode_enabled():
        # Autograd cannot keep such tensors. The frames are copied before a network sees them.
        entries |= {name: entry.clone() for name, entry in entries.items() if name != "frames"}
    return entries


class TreeView:
    """Reads the trees of `TreeExpansionTransform` and `RollingTreeTransform`, in a batch of any shape.

    A leaf is one observation (or termination) reached with one discounted reward, by any number of
    paths. `L` is the most leaves of any tree in the batch. The other trees are padded with leaves of
    probability 0.

    Example:
        >>> import torch
        >>> from torchrl.envs import TransformedEnv
        >>> from torchrl_stm import TabularEnv, TreeExpansionTransform, TreeView
        >>> go_to_action = torch.eye(2).expand(2, 2, 2)
        >>> env = TransformedEnv(TabularEnv(go_to_action, torch.zeros(2, 2)), TreeExpansionTransform(depth=3))
        >>> tree = TreeView(env.reset()["tree"])
        >>> int(tree.paths), tree.observations().tolist(), tree.probabilities.tolist()
        (8, [0, 1], [[0.5, 0.5], [0.5, 0.5]])
    """

    def __init__(self, tree: TensorDictBase) -> None:
        if not isinstance(tree, TensorDictBase) or "leaf_stacks" not in tree:
            raise TypeError('TreeView takes the entry that TreeExpansionTransform writes: td["tree"].')
        self._tree: dict[str, Any] = _entries_of(tree)
        self.batch_size = self._tree["integers"].shape[:-1]

    @property
    def num_actions(self) -> int:
        """`A`: the first actions, or the candidates."""
        return self._tree["probabilities"].shape[-1]

    @property
    def depth(self) -> int:
        """The number of steps from the root to a leaf. Inside a stretch, a rolling tree's are fewer."""
        return self._header.depth

    @property
    def gamma(self) -> Tensor:
        """`[*batch]`, the discount factor."""
        return self._tree["reals"][..., Reals.GAMMA]

    def leaf_discount(self, dtype: torch.dtype | None = None) -> Tensor:
        """`[*batch]`, `gamma` to the power of the steps from the root to a leaf."""
        steps = self._tree["steps"][..., Steps.TO_LEAVES] if self._rolls else self.depth
        return self.gamma.to(dtype) ** steps

    @property
    def best_path(self) -> Tensor:
        """`[*batch, depth]`, a rolling tree's actions from now to its best leaf, padded with -1.

        A discrete action is its place among `actions`. Continuous ones are `[*batch, depth, *action]`,
        padded with NaN. The best leaf has the highest path score, by the tree's own `scorer`.
        """
        if not self._rolls:
            raise ValueError("Only the trees of a RollingTreeTransform record their best_path.")
        path, length = self._tree["best_path"], self._tree["steps"][..., Steps.OF_BEST_PATH, None]
        taken = torch.arange(path.shape[len(self.batch_size)], device=path.device) < length
        taken = taken.view(*taken.shape, *[1] * (path.ndim - taken.ndim))
        return path.where(taken, torch.nan if path.is_floating_point() else -1)

    @property
    def scores(self) -> Tensor:
        """`[*batch, L]`, what a rolling tree's `scorer` gave each leaf. All others are 0."""
        if self._rolls:
            return self._tree["scores"][..., : self._header.most_leaves]
        return torch.zeros_like(self.rewards)

    @property
    def paths(self) -> Tensor:
        """`[*batch]` floats, the paths that survived pruning. One that terminates early counts once."""
        return self._tree["reals"][..., Reals.PATHS]

    @property
    def simulator_steps(self) -> Tensor:
        """`[*batch]`, the steps simulated for this tree. Reused steps do not count."""
        return self._tree["integers"][..., Integers.SIMULATOR_STEPS]

    @property
    def distinct_leaves(self) -> Tensor:
        """`[*batch]`, the distinct leaf observations: the rows that a network is given."""
        return self._tree["integers"][..., Integers.OBSERVATIONS]

    @property
    def probabilities(self) -> Tensor:
        """`[*batch, L, A]`, P(leaf | first action). It sums to 1 over the leaves."""
        return self._tree["probabilities"][..., : self._header.most_leaves, :]

    @property
    def rewards(self) -> Tensor:
        """`[*batch, L]`, the sum of `gamma^t r_t` on the way to each leaf."""
        return self._tree["rewards"][..., : self._header.most_leaves]

    @property
    def mask(self) -> Tensor:
        """`[*batch, L]`, false for padding."""
        counts = self._tree["integers"][..., Integers.LEAVES, None]
        return torch.arange(self._header.most_leaves, device=counts.device) < counts

    @property
    def terminated(self) -> Tensor:
        """`[*batch, L]`, whether the episode ended on the way to the leaf."""
        return self.mask & (self._leaf_stacks == 0)

    @property
    def legal_actions(self) -> Tensor | None:
        """`[*batch, A]`, the first actions that have a leaf, if a mask or a rolling tree leaves some out.

        In a tree with no leaves all count as legal.
        """
        if "masks" not in self._tree and not self._rolls:
            return None
        reached = (self.probabilities > 0).any(-2)
        return reached | ~reached.any(-1, keepdim=True)

    @property
    def leaf_actions(self) -> Tensor | None:
        """`[*batch, L, A]`, the legal actions of each live leaf, if the env has an action mask."""
        return self._tree["masks"][..., : self._header.most_leaves, :] if "masks" in self._tree else None

    @property
    def has_candidates(self) -> bool:
        """Whether `actions` were drawn from continuous ones, and so differ from tree to tree."""
        return "candidates" in self._tree

    @property
    def actions(self) -> Tensor | TensorDictBase:
        """`[*batch, A, *action]`, each first action as the env takes it: a tensordict if it is composite."""
        actions = self._tree.get("candidates", self._tree.get("actions"))
        if actions is None:
            indices = torch.arange(self.num_actions, device=self._tree["integers"].device)
            return indices.expand(*self.batch_size, -1)
        if isinstance(actions, Tensor):
            return actions
        return TensorDict(dict(actions.items(True, True)), (*self.batch_size, self.num_actions))

    def action_index(self, action: Tensor | TensorDictBase) -> Tensor:
        """`[*batch]`, the place among `actions` of what the actor wrote as `"action"`."""
        listed: Any = self._tree.get("actions")
        batch_dims = len(self.batch_size)
        if self.has_candidates:
            matches, legal = candidates_equal_to(self, action), self.legal_actions
            return (matches * (1 if legal is None else 1 + legal)).argmax(-1)
        if isinstance(action, TensorDictBase):
            # The parts of a composite action, which are nested under the actor's key.
            parts: dict[Any, Any] = dict(action.items(True, True))
            while set(listed.keys(True, True)) != set(parts):
                (listed,) = listed.values()
            by_part = [action_matches(listed[key], part, batch_dims) for key, part in parts.items()]
            return torch.stack(by_part).all(0).int().argmax(-1)
        if isinstance(listed, Tensor):
            return action_matches(listed, action, batch_dims).int().argmax(-1)
        return action.int().argmax(-1) if action.ndim > batch_dims else action

    def root_observation(self) -> Observations:
        """`[*batch, *observation]`."""
        size = self._tree["stacks"].shape[-1]
        like = self._tree["integers"]
        roots = self._observe(self._first_frames(like) + arange(size, like))
        return roots.reshape(self.batch_size + roots.shape[1:])

    def observations(self) -> Observations:
        """`[*batch, L, *observation]`, with zeros for terminated leaves and padding."""
        if isinstance(self._frames, Tensor):
            return self.evaluate(lambda observations: observations)
        entries = {key: self.evaluate(itemgetter(key)) for key in self._frames.keys(True, True)}
        return TensorDict(entries, self.mask.shape)

    def evaluate(self, network: Network, *, chunk_size: int = DEFAULT_CHUNK_SIZE) -> Tensor:
        """Runs `network` once on each distinct leaf observation.

        Args:
            network: Maps `[N, *observation]` to `[N, ...]`, or is a `TensorDictModule` whose last `out_key`
                is that. A `ProbabilisticActor` gives its logits. If no leaf has an observation, the network
                is given one root, to learn its output's shape.
            chunk_size: The most observations whose activations are kept for the backward pass. The rest
                are computed again, with the same gradients.

        Returns:
            `[*batch, L, ...]`, with zeros for terminated leaves and padding.
        """
        check_integer("chunk_size", chunk_size, minimum=1)
        name = "The leaf network"
        check_network(name, network)
        network = over_observations(network, name, actions=lambda: action_table(self))
        stacks, rows = self._distinct_stacks()
        output = evaluate(network, self._observe, stacks, name=name, chunk_size=chunk_size)
        output = torch.cat([output.new_zeros(1, *output.shape[1:]), output])
        shape = (*self.batch_size, self._header.most_leaves, *output.shape[1:])
        return take_rows(output, rows).view(shape)

    def action_values(self, critic: Network) -> Tensor:
        """`[*batch, A]`, the discounted rewards plus `gamma^depth * critic(leaf)` below each first action.

        It takes the best path, and the expectation over a model's outcomes. An action with no leaf gets -inf.

        Args:
            critic: Maps `[N, *observation]` to `[N]` or `[N, 1]`.
        """
        if self._header.lacks_edges:
            raise ValueError(
                "These trees come from a transform that an earlier release pickled, which does not record "
                "its model's outcomes. Give the env a new TreeExpansionTransform."
            )
        values = self.evaluate(critic)
        if values.shape[len(self.batch_size) + 1 :] not in ((), (1,)):
            got = list(values.shape[len(self.batch_size) + 1 :])
            raise ValueError(f"The critic must return one value for each observation, got {got}.")
        returns = self.rewards + self.leaf_discount().unsqueeze(-1) * values.reshape(self.rewards.shape)
        reached, chances = self.probabilities > 0, self._tree.get("chances")
        if chances is None:
            by_leaf = returns.unsqueeze(-1).where(reached, -torch.inf)
            return torch.nn.functional.pad(by_leaf, (0, 0, 0, 1), value=-torch.inf).amax(-2)
        if chances.shape[-2] == 1:
            return (returns.unsqueeze(-1) * self.probabilities).sum(-2).where(reached.any(-2), -torch.inf)
        edges, chances = (to_tensor(self._flat(name)) for name in ("edges", "chances"))
        backed_up = back_up(returns.reshape(len(edges), returns.shape[-1]), edges, chances, self.num_actions)
        return backed_up.reshape(*self.batch_size, self.num_actions)

    def _distinct_stacks(self) -> tuple[Tensor, Tensor]:
        """The rows of `_frames` in each distinct observation, and 1 + each leaf's observation or 0."""
        header = self._header
        counts = self._flat("integers")[:, Integers.OBSERVATIONS, None]
        stacks = self._flat("stacks")[:, : header.most_observations] + self._first_frames(counts)[:, :, None]
        if header.all_observations:
            filled = (arange(header.most_observations, counts) < counts).reshape(-1)
            stacks = stacks.reshape(len(filled), -1)[compact(filled, header.all_observations)]
        else:
            stacks = arange(stacks.shape[2], counts)[None]
        within = self._flat("leaf_stacks")[:, : header.most_leaves]
        rows = (within + (counts.cumsum(0) - counts)) * (within > 0)
        return to_tensor(stacks), to_tensor(rows.reshape(-1))

    def _flat(self, name: str) -> Array:
        entry = to_array(self._tree[name])
        return entry.reshape(self.batch_size.numel(), *entry.shape[len(self.batch_size) :])

    @property
    def _rolls(self) -> bool:
        return "best_path" in self._tree

    @property
    def _leaf_stacks(self) -> Tensor:
        return self._tree["leaf_stacks"][..., : self._header.most_leaves]

    @cached_property
    def _frames(self) -> Observations:
        frames, last = self._tree["frames"], len(self.batch_size)
        if isinstance(frames, Tensor):
            return frames.flatten(0, last)
        entries = {key: part.flatten(0, last) for key, part in frames.items(True, True)}
        first = next(iter(entries.values()))
        return TensorDict(entries, first.shape[:1], device=first.device)

    def _first_frames(self, like: Array) -> Array:
        """`[trees, 1]`, where each tree's frames start in `_frames`."""
        trees = self.batch_size.numel()
        return arange(trees, like)[:, None] * (self._frames.shape[0] // trees)

    def _observe(self, stacks: Tensor) -> Observations:
        if not isinstance(self._frames, Tensor):
            return self._frames[stacks[:, 0]]
        return join_frames(self._frames, stacks, self._header.stack_dim)

    @cached_property
    def _header(self) -> _Header:
        try:
            rows = self._tree["integers"].numpy(force=True).reshape(-1, len(Integers))
        except RuntimeError as error:
            raise RuntimeError(
                "The tree's sizes cannot be read, as happens under vmap. TorchRL's value estimators use it: "
                "pass deactivate_vmap=True, as in GAE(..., deactivate_vmap=True)."
            ) from error
        if not len(rows):
            raise ValueError("The batch holds no trees.")
        depths = set(rows[rows[:, Integers.LEAVES] > 0, Integers.DEPTH].tolist())
        if len(depths) > 1:
            raise ValueError(f"The trees of one batch must have one depth, got {sorted(depths)}.")
        most, lowest_dim = rows.max(0).tolist(), int(rows[:, Integers.STACK_DIM].min())
        return _Header(
            depth=most[Integers.DEPTH],
            stack_dim=max(most[Integers.STACK_DIM], ~lowest_dim),
            lacks_edges=lowest_dim < 0,
            most_leaves=most[Integers.LEAVES],
            most_observations=most[Integers.OBSERVATIONS],
            all_observations=int(rows[:, Integers.OBSERVATIONS].sum()),
        )


def action_table(tree: TreeView) -> Tensor | TensorDictBase | None:
    """`[A, *action]`, the discrete actions that all trees of the batch share."""

    def shared(actions: Tensor) -> Tensor:
        # A tree of padding has zeros.
        return actions.reshape(-1, *actions.shape[len(tree.batch_size) :]).amax(0)

    if tree.has_candidates:
        return None
    actions = tree.actions
    return shared(actions) if isinstance(actions, Tensor) else actions.apply(shared, batch_size=[])


def candidates_equal_to(tree: TreeView, action: Any) -> Tensor:
    """`[*batch, A]`. Several can be, as draws are clamped to the bounds."""
    candidates = cast(Tensor, tree.actions)
    matches = action_matches(candidates, action.to(candidates.dtype), len(tree.batch_size))
    if not matches.any(-1).all():
        raise ValueError(
            "An action is not among its tree's candidates. It must be what SoftTreeMaxActor wrote for that "
            "tree, so leave out exploration noise and a collector's init_random_frames."
        )
    return matches


def action_matches(listed: Tensor, action: Tensor, batch_dims: int) -> Tensor:
    """`[*batch, A]`, whether each of `[*batch, A, *action]` is `[*batch, *action]`."""
    own_dims = listed.ndim - batch_dims - 1
    return (listed == action.unsqueeze(-own_dims - 1)).unsqueeze(-1).flatten(-own_dims - 1).all(-1)
