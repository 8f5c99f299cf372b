"""The transform that adds a search tree to an env's output."""

import warnings
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from tensordict import NestedKey, TensorDictBase, unravel_key
from torch import Tensor
from torchrl.data import Composite
from torchrl.envs import EnvBase, Transform

from torchrl_stm._compat import TrimmingTransform, is_called_by_a_collector
from torchrl_stm.models.adapter import LeafRule
from torchrl_stm.transform.binding import MASK_KEY, Binding, ModelOptions
from torchrl_stm.transform.seeding import relay_seeds_to
from torchrl_stm.tree.protocol import ForwardModel, ObservationKey
from torchrl_stm.tree.settings import Network, Proposal, Prune, TreeSettings

_NEEDS_AN_ENV = "{} needs a live env: append it to a TransformedEnv."
_STORED_TWICE = (
    'Each tree is collected twice, the second time under "next", as its transform is not in the outermost '
    "env of a Collector. Move it there, or give the collector postproc=ExcludeTransform(('next', 'tree')). "
    "store_next=True keeps both without this warning."
)


class TreeExpansionTransform(TrimmingTransform):
    """After every reset and step, expands the env's possible futures and writes them to `"tree"`.

    `SoftTreeMaxActor` acts on that entry, and `TreeView` reads it. The env and its random stream are
    left untouched. Leaves and rewards pass through the transforms that come before this one, so put it
    after all that change them. A step that terminates gets a tree with no leaves.

    `scorer`, `behaviour` and `proposal` may be stock TorchRL actors or critics, but not recurrent ones.

    Args:
        depth: The steps from the root to a leaf. At 0 the root is the only leaf.
        hold: A path chooses an action at steps 0, `hold`, `2 * hold`, ... and repeats it in between.
        gamma: The discount factor.
        max_width: The most nodes of any level, leaves included. `None` never prunes.
        prune: Which nodes are expanded when the next level would not fit: those with the highest score
            (`"topk"`), a draw from the softmax of the scores (`"sample"`), or a weighted resample that
            keeps the expected cumulative logit (`"unbiased"`).
        scorer: Maps `[N, *observation]` to `[N]`, `[N, 1]` or `[N, A]`. A node's score is its discounted
            reward plus the discounted mean of this output. Without a scorer it is the reward alone.
        behaviour: The policy after the first action: uniform if `None`, else `A` probabilities, or a
            module from `[N, *observation]` to `[N, A]` logits, which gets no gradient.
        candidates: For a bounded continuous action: the number that are drawn wherever a path chooses. The
            policy is over those of the root, which are `TreeView.actions`.
        proposal: What they are drawn from: uniform if `None`, else a module from `[N, *observation]` to a
            distribution over `[N, *action]`, or a `ProbabilisticActor`. Draws are clamped to the bounds.
        model: A `ForwardModel` that stands in for the env below all transforms, or a stateless env (such as
            a `ModelBasedEnvBase`) that goes on from the entries that this transform sees. By default the
            model is found from the env.
        num_samples: The outcomes drawn for each action from a copied Gymnasium env or a stateless env.
        leaf_transforms: Rules for earlier transforms that are not known, by class or function: `"apply"`
            runs one that keeps no state on the leaves, and `"skip"` ignores it.
        merge: Computes equal states and equal observations once. This is exact.
        reuse: Keeps the last tree's simulator steps for the next. This is exact, and needs `merge`.
        store_next: Keeps `("next", "tree")` in a collector's batches, which doubles their size.
            Outside a collector it is always kept.
        seed: Seeds pruning and sampling until the env is seeded. By default it is `torch.initial_seed()`.
        observation_key: The entry that the leaves look like, or a list of several. By default it is the
            model's, else the first of `"pixels"`, `"observation"` and `"ram"` that the env has, else all of
            its observations.
        mask_key: The entry that marks the legal actions, where the env has it. `None` ignores it.
        tree_key: Where the tree is written.
    """

    _inherited_collector: "weakref.ref[Any] | None" = None
    _has_stepped = False  # since the last reset

    def __init__(
        self,
        depth: int,
        *,
        hold: int = 1,
        gamma: float = 0.99,
        max_width: int | None = 1024,
        prune: Prune = "topk",
        scorer: Network | None = None,
        behaviour: Network | Tensor | Sequence[float] | None = None,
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
        super().__init__(in_keys=[], out_keys=[tree_key])
        # Networks stay inside plain objects, where an env's eval(), to() and state_dict() do not reach.
        self._settings = TreeSettings(
            depth=depth,
            hold=hold,
            gamma=gamma,
            max_width=max_width,
            prune=prune,
            scorer=scorer,
            behaviour=behaviour,
            candidates=candidates,
            proposal=proposal,
            merge=merge,
            reuse=reuse,
        )
        self._options = ModelOptions(
            model,
            num_samples,
            dict(leaf_transforms or {}),
            observation_key,
            mask_key,
            adds_entries=True,
            sized_by_hold=True,
        )
        self._store_next = store_next
        self._seeds = [torch.initial_seed() if seed is None else seed]
        self._binding: Binding | None = None
        self._streams: dict[str, Any] | None = None  # kept here between two bindings

    def rebuild(self, tensordict: TensorDictBase) -> TensorDictBase:
        """Writes the tree of the env's current state again, pruned as it was the last time.

        A checkpoint can leave the tree out: restore the env and this transform's `state_dict`, then call
        this on the env's last output.
        """
        return tensordict.set(self.out_keys[0], self._bound().expand(tensordict, redraw=False))

    def _call(self, next_tensordict: TensorDictBase) -> TensorDictBase:
        if not self._has_stepped:
            self._has_stepped = True
            if not self._store_next and not self._is_trimmed() and is_called_by_a_collector():
                warnings.warn(_STORED_TWICE, stacklevel=2)
        return next_tensordict.set(self.out_keys[0], self._after_step(next_tensordict))

    def _after_step(self, output: TensorDictBase) -> TensorDictBase:
        return self._bound().expand(output)

    def _reset(self, tensordict: TensorDictBase, tensordict_reset: TensorDictBase) -> TensorDictBase:
        binding, self._has_stepped = self._bound(), False
        tree = binding.expand(tensordict_reset, reset=tensordict.get(binding.reset_key, None))
        return tensordict_reset.set(self.out_keys[0], tree)

    def forward(self, tensordict: TensorDictBase) -> TensorDictBase:
        raise RuntimeError(_NEEDS_AN_ENV.format(type(self).__name__))

    def _bound(self) -> Binding:
        if self._binding is None:
            if self.parent is None:
                raise RuntimeError(_NEEDS_AN_ENV.format(type(self).__name__))
            self._binding = Binding(self, self._settings, self._options, self._seeds, self._streams)
        return self._binding

    def _unbind(self) -> None:
        """The env, its device or its transforms may have changed. Only the random streams carry over."""
        if self._binding is not None:
            self._streams, self._binding = self._binding.state_dict(), None

    def _follow_seed(self, seeds: list[int]) -> None:
        self._seeds, self._streams = seeds, None
        if self._binding is not None:
            self._binding.seed(seeds)

    def set_container(self, container: Transform | EnvBase) -> None:
        super().set_container(container)
        self._unbind()
        relay_seeds_to(self)

    def empty_cache(self) -> None:
        super().empty_cache()
        self._unbind()

    def clone(self) -> "TreeExpansionTransform":
        clone = super().clone()
        clone._unbind()
        # A collector with max_frames_per_traj wraps its env anew, in one that does not know of it.
        if (collector := self._last_collector()) is not None:
            clone._inherited_collector = weakref.ref(collector)
        return clone

    def __getstate__(self) -> dict[str, Any]:
        streams = self._streams if self._binding is None else self._binding.state_dict()
        super().empty_cache()  # The parent is a copy of the env, which is not worth saving.
        return super().__getstate__() | {"_binding": None, "_streams": streams, "_inherited_collector": None}

    def transform_observation_spec(self, observation_spec: Composite) -> Composite:
        observation_spec[self.out_keys[0]] = self._bound().spec(observation_spec.device)
        return observation_spec

    def transform_fake_tensordict(self, fake_tensordict: TensorDictBase) -> TensorDictBase:
        # Outside a collector the entry stays: check_env_specs and batched envs look for it.
        if not self._is_trimmed():
            return fake_tensordict
        return fake_tensordict.exclude(unravel_key(("next", self.out_keys[0])))

    def _last_collector(self) -> Any:
        try:
            collector = self.collector
        except (AttributeError, ValueError):  # It is in no env.
            collector = None
        if collector is None and self._inherited_collector is not None:
            return self._inherited_collector()
        return collector

    def _is_trimmed(self) -> bool:
        """Whether ("next", "tree") is left out. Only the outermost env shapes a collector's buffers."""
        return not self._store_next and getattr(self._last_collector(), "env", None) is self.container

    def get_extra_state(self) -> dict[str, Any]:
        return self._bound().state_dict()

    def set_extra_state(self, state: Any) -> None:
        self._bound().load_state_dict(state)

    def __repr__(self) -> str:
        settings = self._settings
        drawn = "" if settings.candidates is None else f", candidates={settings.candidates}"
        return (
            f"{type(self).__name__}(depth={settings.depth}, hold={settings.hold}, gamma={settings.gamma}, "
            f"max_width={settings.max_width}, prune={settings.prune!r}{drawn})"
        )
