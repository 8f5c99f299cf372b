"""The SoftTreeMax policy."""

import math
from functools import partial
from typing import Any, cast, get_args

import torch
from tensordict import NestedKey, TensorDict, TensorDictBase, unravel_key
from tensordict.nn import (
    InteractionType,
    ProbabilisticTensorDictModule,
    ProbabilisticTensorDictSequential,
    TensorDictModuleBase,
)
from torch import Tensor, nn
from torchrl.modules import Actor

from torchrl_stm.samplers import Choice, OneHotChoice, Sampler
from torchrl_stm.tree.choices import only
from torchrl_stm.tree.entry.aggregation import Variant, tree_logits
from torchrl_stm.tree.networks import DEFAULT_CHUNK_SIZE, as_scores, device_of, over_observations
from torchrl_stm.tree.policies import Reading, Role, check_network, reading_of, recurrent_name
from torchrl_stm.tree.settings import check_integer
from torchrl_stm.tree.view import TreeView, action_table

# The names by which earlier pickles know them.
_Choice, _OneHotChoice, _Sampler = Choice, OneHotChoice, Sampler


class SoftTreeMaxActor(ProbabilisticTensorDictSequential):
    """Scores the leaves of a tree, and draws a first action from the softmax of their aggregate.

    It reads `"tree"` and writes `"logits"`, `"action"` and `"action_log_prob"`. The action is in the
    env's own spec, and is sampled unless TorchRL's exploration type says otherwise. A path's score is
    `l = gamma^-d * sum_t gamma^t r_t + leaf_net(leaf)`.

    Args:
        leaf_net: Maps `[N, *observation]`, in the env's dtype, to a state score (`[N]` or `[N, 1]`) or to
            state-action scores (`[N, A]`). Depth 0 and `root_mix` need the latter. It must score each
            row on its own: the batches it gets are merged and chunked, so batch statistics mean nothing.
            Leaves of several entries need a `TensorDictModule`, whose last `out_key` is the score.
            A `ValueOperator` gives its value and a `ProbabilisticActor` its logits. It cannot be recurrent.
            With `None`, the scores are those that a rolling tree's `scorer` gave, or 0.
        variant: The logit is `beta * E[l]` if `"cumulative"`, and `log E[exp(beta * l)]` if
            `"exponentiated"`.
        beta: The inverse temperature.
        learn_beta: Makes `beta` a parameter, which stays positive.
        probability_floor: Mixes the policy, after `root_mix`, with a uniform one:
            `(1 - floor) * pi + floor / A`.
        root_mix: Mixes the logits with the root's own: `(1 - mix) * tree + mix * leaf_net(root)`.
        learn_root_mix: Makes `root_mix` a parameter, which stays between 0 and 1.
        root_net: Gives the root's own `[N, A]` logits for `root_mix`, in place of `leaf_net`. The tree's
            share is then also written, to `"tree_logits"`, for `get_policy_head`. A stock actor or another
            `TensorDictModule` reads the step's own entries, so it may be recurrent.
        chunk_size: The most leaves whose activations are kept for the backward pass. The rest are
            computed again, with the same gradients.
        one_hot: Writes one-hot actions where the tree does not say how its env takes them.
        tree_key: Where the tree is read.
        logits_key: Where the logits are written.
        action_key: Where the action is written.
        log_prob_key: Where its log-probability is written; by default the action's key plus `_log_prob`.

    Example:
        >>> import torch
        >>> from torchrl.envs import TransformedEnv
        >>> from torchrl_stm import SoftTreeMaxActor, TabularEnv, TreeExpansionTransform
        >>> mdp = TabularEnv(torch.full((5, 3, 5), 0.2), torch.rand(5, 3))
        >>> env = TransformedEnv(mdp, TreeExpansionTransform(depth=2))
        >>> actor = SoftTreeMaxActor(torch.nn.Embedding(5, 1))
        >>> actor(env.reset())["logits"].shape
        torch.Size([3])
    """

    def __init__(
        self,
        leaf_net: nn.Module | None = None,
        *,
        variant: Variant = "cumulative",
        beta: float = 1.0,
        learn_beta: bool = False,
        probability_floor: float = 0.0,
        root_mix: float = 0.0,
        learn_root_mix: bool = False,
        root_net: nn.Module | None = None,
        chunk_size: int = DEFAULT_CHUNK_SIZE,
        one_hot: bool = False,
        tree_key: NestedKey = "tree",
        logits_key: NestedKey = "logits",
        action_key: NestedKey = "action",
        log_prob_key: NestedKey | None = None,
    ) -> None:
        _check_network("leaf_net", leaf_net, "score")
        _check_network("root_net", root_net, "logits")
        if root_mix and root_net is None:
            _check_network("leaf_net", leaf_net, "logits")
        if variant not in get_args(Variant):
            raise ValueError(f"variant must be one of {get_args(Variant)}, got {variant!r}.")
        if not 0 < beta < math.inf:
            raise ValueError(f"beta must be positive and finite, got {beta!r}.")
        if not 0 <= probability_floor < 1:
            raise ValueError(f"probability_floor must be at least 0 and below 1, got {probability_floor!r}.")
        if not 0 <= root_mix < 1:
            raise ValueError(f"root_mix must be at least 0 and below 1, got {root_mix!r}.")
        if learn_root_mix and root_mix == 0:
            raise ValueError("learn_root_mix needs a starting root_mix above 0, such as 0.5.")
        if root_net is not None and root_mix == 0:
            raise ValueError("root_net needs a root_mix above 0, such as 0.5.")
        if root_mix and leaf_net is None and root_net is None:
            raise ValueError("root_mix needs a leaf_net or a root_net, which gives the root's own logits.")
        check_integer("chunk_size", chunk_size, minimum=1)
        logits = _TreeLogits(leaf_net, variant, beta, probability_floor, root_mix, chunk_size)
        logits.in_keys, logits.out_keys = [unravel_key(tree_key)], [unravel_key(logits_key)]
        if root_net is not None:
            logits.root_net = root_net
            logits.out_keys.append(cast(Any, _with_suffix(tree_key, "_logits")))
        if isinstance(root_net, TensorDictModuleBase):
            reading = reading_of(root_net, "root_net", "logits")
            logits.in_keys += cast(Any, reading.in_keys + reading.mask_keys)
            logits.out_keys += cast(Any, reading.memory_keys)
            logits.recurrent_part = recurrent_name(reading.body + reading.heads)
        if learn_beta:
            logits.log_beta = _scalar_parameter(math.log(beta), leaf_net)
        if learn_root_mix:
            logits.root_mix_logit = _scalar_parameter(math.log(root_mix / (1 - root_mix)), leaf_net)
        sampler = Sampler(
            in_keys={"logits": logits_key},
            out_keys=[action_key],
            distribution_class=OneHotChoice if one_hot else Choice,
            default_interaction_type=InteractionType.RANDOM,
            return_log_prob=True,
            log_prob_key=log_prob_key or _with_suffix(action_key, "_log_prob"),
        )
        sampler.tree_key = unravel_key(tree_key)
        super().__init__(logits, sampler)

    def get_policy_head(self) -> ProbabilisticTensorDictSequential:
        """This policy with the stored `"tree_logits"` as data, for a loss that trains `root_net` alone.

        It scores no leaf, so it is cheap, and its ratios do not move when `leaf_net` learns by another loss.
        """
        if self.logits_module.root_net is None:
            raise ValueError("get_policy_head needs an actor with a root_net, which is what it trains.")
        sampler = cast(ProbabilisticTensorDictModule, self.module[-1])
        return ProbabilisticTensorDictSequential(_StoredTreeLogits(self.logits_module), sampler)

    @property
    def logits_module(self) -> "_TreeLogits":
        """The part that writes the logits, for forward hooks."""
        return cast(_TreeLogits, self.module[0])

    @property
    def leaf_net(self) -> nn.Module | None:
        """The network that scores the leaves."""
        return self.logits_module.leaf_net

    @property
    def beta(self) -> Tensor:
        """The current inverse temperature, detached."""
        return torch.as_tensor(self.logits_module.beta()).detach()

    @property
    def root_mix(self) -> Tensor:
        """The current weight of the root's own logits, detached."""
        return torch.as_tensor(self.logits_module.root_mix()).detach()


class _TreeLogits(TensorDictModuleBase):
    log_beta: nn.Parameter | None
    root_mix_logit: nn.Parameter | None
    root_net: nn.Module | None
    recurrent_part: str | None = None
    _calls = 0

    def __init__(
        self,
        leaf_net: nn.Module | None,
        variant: Variant,
        beta: float,
        floor: float,
        mix: float,
        chunk_size: int,
    ) -> None:
        super().__init__()
        self.leaf_net = leaf_net
        self.variant = variant
        self.initial_beta = float(beta)
        self.floor = floor
        self.initial_root_mix = float(mix)
        self.chunk_size = chunk_size
        self.log_beta = self.root_mix_logit = self.root_net = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An actor that was pickled without one. A class attribute would hide a submodule.
        super().__setstate__(state if "root_net" in state["_modules"] else state | {"root_net": None})

    def beta(self) -> Tensor | float:
        return self.initial_beta if self.log_beta is None else self.log_beta.exp()

    def root_mix(self) -> Tensor | float:
        return self.initial_root_mix if self.root_mix_logit is None else self.root_mix_logit.sigmoid()

    def forward(self, tensordict: TensorDictBase) -> TensorDictBase:
        entry = tensordict.get(self.in_keys[0], None)
        if entry is None:
            raise KeyError(
                f"SoftTreeMaxActor found no {self.in_keys[0]!r} entry. Add a TreeExpansionTransform to the "
                'env. To act on ("next", ...) entries, give it store_next=True.'
            )
        tree = TreeView(entry)
        if self.leaf_net is None:
            scores = tree.scores.unsqueeze(-1)
        else:
            self._check_now_and_then(tensordict, entry, tree)
            scores = self._score_leaves(self.leaf_net, tree)
        logits = tree_logits(tree, scores, self.variant, _beside(scores, self.beta()))
        if self.root_net is not None:
            tensordict.set(self.out_keys[1], logits)
        return tensordict.set(self.out_keys[0], self.mixed(logits, tree, tensordict))

    def _score_leaves(self, network: nn.Module, tree: TreeView) -> Tensor:
        needs_actions = "Depth 0" if tree.depth == 0 and tree.probabilities.numel() else None
        role: Role = "logits" if needs_actions else "score"
        network = over_observations(network, "leaf_net", role, actions=partial(action_table, tree))
        scores = tree.evaluate(network, chunk_size=self.chunk_size)
        leaves = scores.shape[: len(tree.batch_size) + 1]
        rows = self._checked(scores.flatten(0, len(leaves) - 1), tree.num_actions, needs_actions)
        return rows.unflatten(0, leaves)

    def mixed(self, logits: Tensor, tree: TreeView, step: TensorDictBase) -> Tensor:
        """The tree's logits with the root's own and the floor. A recurrent root writes to `step`."""
        actions, legal = tree.num_actions, tree.legal_actions
        if self.initial_root_mix:
            if tree.has_candidates:
                raise ValueError(
                    "root_mix is for discrete actions: a network cannot know which candidates a tree has "
                    "drawn. Give TreeExpansionTransform a proposal instead."
                )
            name = "leaf_net" if self.root_net is None else "root_net"
            own = self._checked(self._root_logits(name, tree, step, logits.device), actions, "root_mix", name)
            own, mix = own.to(logits.device), _beside(logits, self.root_mix())
            logits = logits + mix * (own.reshape(logits.shape) - logits)
        if self.floor:
            uniform = logits.new_full((), math.log(self.floor / actions))
            if legal is not None:
                uniform = uniform - legal.to(logits.dtype).mean(-1, keepdim=True).log()
            logits = only(legal, logits).log_softmax(-1) + math.log1p(-self.floor)
            logits = torch.logaddexp(only(legal, logits), uniform)
        return only(legal, logits)

    def _root_logits(self, name: str, tree: TreeView, step: TensorDictBase, device: torch.device) -> Tensor:
        """`[N, A]`. An earlier release's actor lists only the tree in `in_keys`, and reads only that."""
        network, table = getattr(self, name), partial(action_table, tree)
        device = device_of(network, device)
        if len(self.in_keys) == 1:
            roots = tree.root_observation()
            roots = roots.reshape((tree.batch_size.numel(), *roots.shape[len(tree.batch_size) :]))
            return over_observations(network, name, "logits", actions=table)(roots.to(device))
        reading = reading_of(network, name, "logits")
        inputs = self._root_inputs(reading, tree, step).to(device)
        if self.recurrent_part is None:
            return reading.result(reading.run(inputs.reshape(-1)), table)
        # The batch keeps its shape: in a loss, a recurrent module runs along the last dimension.
        outputs = reading.run(inputs)
        for key in reading.memory_keys:
            step.set(key, outputs[key].to(tree.gamma.device))
        return reading.result(outputs.reshape(-1), table)

    def _root_inputs(self, reading: Reading, tree: TreeView, step: TensorDictBase) -> TensorDictBase:
        """The step's own entries. The tree's root stands in for an observation that a batch has dropped."""
        entries = {key: entry for key in self.in_keys[1:] if (entry := step.get(key, None)) is not None}
        missing = [key for key in reading.in_keys if key not in entries]
        if missing and self.recurrent_part is not None:
            raise KeyError(
                f"root_net is recurrent ({self.recurrent_part}) and reads {missing}, which the step lacks. "
                "Add InitTracker() and the module's make_tensordict_primer() to the env, and keep their "
                "entries in the batch."
            )
        if missing:
            roots: Any = tree.root_observation()
            if isinstance(roots, Tensor):
                roots = {reading.in_keys[0]: roots} if len(reading.in_keys) == 1 else {}
            if any(roots.get(key) is None for key in missing):
                raise KeyError(f"root_net reads {missing}, which neither the step nor the tree's root has.")
            entries |= {key: roots[key] for key in missing}
        return TensorDict(entries, tree.batch_size)

    @torch.compiler.disable
    def _check_now_and_then(self, tensordict: TensorDictBase, entry: TensorDictBase, tree: TreeView) -> None:
        """At calls 1, 2, 4, 8, ... One check could miss a fault, as two entries may agree at the start."""
        if (self._calls + 1).bit_count() == 1:
            self._check_leaves(tensordict, entry, tree)
        self._calls += 1

    def _check_leaves(self, tensordict: TensorDictBase, entry: TensorDictBase, tree: TreeView) -> None:
        has_keys, frames = isinstance(self.leaf_net, TensorDictModuleBase), entry["frames"]
        if isinstance(frames, TensorDictBase) and not has_keys:
            raise TypeError(
                f"The leaves have the entries {list(frames.keys(True, True))}, so leaf_net must be a "
                "TensorDictModule. Or choose one entry, by TreeExpansionTransform(observation_key=...)."
            )
        if has_keys and isinstance(frames, Tensor):
            # A tree of one entry does not store its name.
            key = reading_of(cast(Any, self.leaf_net), "leaf_net").in_keys[0]
            named, root = tensordict.get(key, None), cast(Tensor, tree.root_observation())
            if named is not None and (named.shape != root.shape or not (named == root)[root == root].all()):
                raise ValueError(
                    f"leaf_net reads {key!r}, which is not what the leaves are made from. Pass "
                    f"TreeExpansionTransform(observation_key={key!r}), after all transforms that change it."
                )

    @staticmethod
    def _checked(output: Tensor, actions: int, needs_actions: str | None, name: str = "leaf_net") -> Tensor:
        scores = as_scores(output, actions, name)
        if needs_actions and scores.shape[1] != actions:
            raise ValueError(
                f"{needs_actions} needs a {name} that returns one score an action, "
                f"[N, {actions}], but it returned one score an observation."
            )
        return scores


class _StoredTreeLogits(TensorDictModuleBase):
    def __init__(self, whole: _TreeLogits) -> None:
        super().__init__()
        self.whole = whole
        self.in_keys = [whole.in_keys[0], whole.out_keys[1], *whole.in_keys[1:]]
        self.out_keys = [whole.out_keys[0], *whole.out_keys[2:]]

    def forward(self, tensordict: TensorDictBase) -> TensorDictBase:
        tree, stored = (tensordict[key] for key in self.in_keys[:2])
        return tensordict.set(self.out_keys[0], self.whole.mixed(stored.detach(), TreeView(tree), tensordict))


def _check_network(name: str, network: object, role: Role) -> None:
    if network is None:
        return
    if not isinstance(network, nn.Module) or isinstance(network, SoftTreeMaxActor):
        raise TypeError(
            f"{name} must be a plain module, a TensorDictModule or a stock actor over observations, "
            f"got {type(network).__name__}."
        )
    if isinstance(network, Actor) and network.out_keys[-1] == "action":
        raise TypeError(
            f"{name} is an Actor, which writes an action and no scores. Give a ProbabilisticActor or a "
            "QValueActor, or the network that gives the logits."
        )
    check_network(name, network, role, at_root=name == "root_net")


def _beside(tensor: Tensor, scalar: Tensor | float) -> Tensor | float:
    return scalar.to(tensor.device) if isinstance(scalar, Tensor) else scalar


def _scalar_parameter(value: float, beside: nn.Module | None) -> nn.Parameter:
    like = next(iter(()) if beside is None else beside.parameters(), torch.empty(0))
    dtype = torch.promote_types(like.dtype, torch.float32)
    return nn.Parameter(torch.tensor(value, dtype=dtype, device=like.device))


def _with_suffix(key: NestedKey, suffix: str) -> NestedKey:
    key = unravel_key(key)
    return key + suffix if isinstance(key, str) else (*key[:-1], f"{key[-1]}{suffix}")
