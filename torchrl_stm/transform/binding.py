"""Ties a tree's settings to one place in one env."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast, get_args

import torch
from tensordict import NestedKey, TensorDict, TensorDictBase, unravel_key
from tensordict.nn import TensorDictModuleBase
from torch import Tensor
from torchrl.data import Composite
from torchrl.envs import ActionMask, EnvBase, Transform

from torchrl_stm.models import resolve
from torchrl_stm.models.actions import ActionSet, CombinedMasks, bounds_of, continuous_spec, legal_actions
from torchrl_stm.models.adapter import Adapter, LeafRule, Request, listed, observed, on_device, reseed
from torchrl_stm.models.randomness import PrivateStreams
from torchrl_stm.models.stages.neighbours import check_neighbours
from torchrl_stm.models.stages.respelling import respells
from torchrl_stm.models.stateless import terminated_key
from torchrl_stm.transform.worker_weights import check_weights_are_shared
from torchrl_stm.tree.entry.layout import Bounds, EnvForm
from torchrl_stm.tree.growth.expander import TreeExpander
from torchrl_stm.tree.growth.rolling.expander import RollingExpander
from torchrl_stm.tree.growth.rolling.following import Move
from torchrl_stm.tree.growth.roots import Expander
from torchrl_stm.tree.networks import device_of
from torchrl_stm.tree.policies import reading_of
from torchrl_stm.tree.protocol import ForwardModel, ObservationKey
from torchrl_stm.tree.settings import NETWORK_ROLES, RollingSettings, TreeSettings, check_integer

MASK_KEY = "action_mask"


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """The arguments of `TreeExpansionTransform` that choose the model; they are documented there."""

    model: ForwardModel | EnvBase | None
    num_samples: int
    leaf_transforms: Mapping[Any, LeafRule]
    observation_key: ObservationKey | None
    # The defaults are for a transform that was pickled without these, whose env has kept the tree's spec.
    mask_key: NestedKey | None = None
    adds_entries: bool = False
    sized_by_hold: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.model, ForwardModel | EnvBase | None):
            raise TypeError(
                "model must be a torchrl_stm.ForwardModel or a stateless env, "
                f"got {type(self.model).__name__}."
            )
        check_integer("num_samples", self.num_samples, minimum=1)
        for named, rule in self.leaf_transforms.items():
            if isinstance(named, Transform) or not callable(named):
                raise TypeError(f"The keys of leaf_transforms must be classes or functions, got {named!r}.")
            if rule not in get_args(LeafRule):
                raise ValueError(f"A rule of leaf_transforms is one of {get_args(LeafRule)}, got {rule!r}.")


class Binding:
    """Builds the trees of the env that `transform` sees.

    Args:
        seeds: One for each env, or one from which they count up.
        streams: An earlier binding's `state_dict`. What still fits the env is used.
    """

    def __init__(
        self,
        transform: Transform,
        settings: TreeSettings,
        options: ModelOptions,
        seeds: list[int],
        streams: dict[str, Any] | None,
    ) -> None:
        env = transform.parent
        # The parent's transforms are clones, whose buffers and statistics fall behind.
        self._base, transforms = resolve.unwrap(transform.container)
        place = transforms.index(transform)
        earlier, later = transforms[:place], transforms[place + 1 :]
        continuous = settings.candidates is not None
        check_neighbours(transforms, transform, options.leaf_transforms, continuous=continuous)
        request = _request(env, self._base, earlier, options, settings)
        _check_masks_are_seen(transforms, request, options)
        _check_inputs(env, settings, request, options)
        actions = bounds = None
        if request.continuous:
            self._model, bounds = _continuous_model(env, self._base, earlier, request, options)
        else:
            self._model, actions = _discrete_model(env, self._base, earlier, later, request, options)
        self._sizes = [self._model.num_actions] if actions is None else actions.sizes
        self._action_keys, self._actions = request.action_keys, actions
        self._key, self._mask_key = request.observation_key, request.mask_key
        self._undeclared_mask = options.mask_key if request.mask_key is None else None
        if self._mask_key is not None and len(self._sizes) > 1:
            self._model = CombinedMasks(self._model, self._sizes)
        self._settings = settings
        networks = {name: getattr(settings, name) for name in NETWORK_ROLES}
        self._networks = networks | {"model": options.model}
        self._runs_networks = any(map(callable, networks.values()))
        self._batch_size = env.batch_size
        specs = {key: env.observation_spec[key] for key in listed(self._key)}
        parts = {key: (spec.shape[len(env.batch_size) :], spec.dtype) for key, spec in specs.items()}
        self._form = EnvForm(
            masked=self._mask_key is not None,
            parts=parts if isinstance(self._key, list) else {},
            actions=_listed_actions(actions) if options.adds_entries else None,
            bounds=bounds,
            edges=options.adds_entries,
            sized_by_hold=options.sized_by_hold,
        )
        shape, dtype = next(iter(parts.values()))
        self._shape = torch.Size([sum(self._form.part_bytes)]) if self._form.parts else shape
        self._dtype = torch.uint8 if self._form.parts else dtype
        self._device = next(iter(specs.values())).device
        self._terminated_key = terminated_key(env)
        self.reset_key = env.reset_keys[0] if len(env.reset_keys) == 1 else "_reset"
        # A stateless env takes batches of any size, and each size has its own trees and streams.
        self._expanders: dict[torch.Size, Expander] = {}
        self._sampling: dict[torch.Size, Tensor] = {}
        self.seed(seeds)
        self._expander(self._batch_size)
        if streams is not None and len(streams["sampling"]) == self._batch_size.numel():
            self.load_state_dict(streams, strict=False)

    def spec(self, device: torch.device | None) -> Composite:
        return self._expander(self._batch_size).spec(device)

    def seed(self, seeds: list[int]) -> None:
        self._seeds = seeds
        for batch_size in self._expanders:
            self._restart(batch_size)

    def expand(
        self,
        tensordict: TensorDictBase,
        *,
        reset: Tensor | None = None,
        redraw: bool = True,
        given: TensorDictBase | None = None,
    ) -> TensorDict:
        """The trees of the env's output, with leaves for the rows in `reset` that have not terminated.

        Args:
            given: For a rolling tree, the input of the step that led to this output.
        """
        for name in list(self._networks):
            check_weights_are_shared(name, self._networks[name])
            del self._networks[name]
        model, expander = self._model, self._expander(tensordict.batch_size)
        active = self._active(tensordict, reset)
        streams: Any = contextlib.nullcontext()
        if self._runs_networks or not model.reusable:
            positions = self._sampling[tensordict.batch_size]
            if redraw:
                # A copy, as tensors made in inference mode cannot be written outside it.
                positions = self._sampling[tensordict.batch_size] = positions.clone()
                positions[:, 1] += 1 if active is None or not active.is_cpu else active
            reseed(model, positions)
            torch_only = model.reusable or not model._draws_globally
            streams = PrivateStreams(positions, torch_only=torch_only)
        with torch.no_grad():
            states = model.capture(self._base, tensordict)
        observations, masks = self._observations(tensordict), self._masks(tensordict)
        if isinstance(expander, TreeExpander):
            with streams:
                return expander.expand(
                    states, observations, masks=masks, active=active, after_step=reset is None, redraw=redraw
                )
        rolling = cast(RollingExpander, expander)
        if given is not None and given.batch_size != tensordict.batch_size:
            given = given[given["_step"].view(given.batch_size)]  # A stateless env is given these rows alone.
        move = None if given is None else self._move(given)
        with streams:
            tree = rolling.expand(
                states, observations, masks=masks, active=active, move=move, restart=redraw and move is None
            )
        if model._has_handles:
            cast(Adapter, model).keep(rolling.states_in_use())
        return tree

    def state_dict(self) -> dict[str, Any]:
        state = self._expander(self._batch_size).state_dict()
        if "memory" in state and self._model._has_handles:
            state["copies"] = cast(Adapter, self._model).copies()
        return state | {"sampling": self._sampling[self._batch_size].clone()}

    def load_state_dict(self, state: dict[str, Any], *, strict: bool = True) -> None:
        """Unless `strict`, the memory of rolling trees on another model is dropped, and they start anew."""
        expander = self._expander(self._batch_size)
        if not (strict or (isinstance(expander, RollingExpander) and expander.fits(state))):
            state = {name: part for name, part in state.items() if name not in ("memory", "copies")}
        expander.load_state_dict(state)
        if "copies" in state and self._model._has_handles:
            cast(Adapter, self._model).restore(state["copies"])
        self._sampling[self._batch_size] = state["sampling"].to("cpu", copy=True)

    def _move(self, given: TensorDictBase) -> Move:
        stepped = given.get("_step", None)
        if self._form.bounds is not None:
            return Move(given[self._action_keys[0]].to(self._form.bounds.low.dtype), stepped)
        return Move(None if self._actions is None else self._actions.numbers_of(given), stepped)

    def _observations(self, tensordict: TensorDictBase) -> Tensor:
        entries = observed(tensordict, self._key)
        if not self._form.parts:
            return entries
        return self._form.pack(entries.reshape(-1), "The env").view(*tensordict.batch_size, -1)

    def _masks(self, tensordict: TensorDictBase) -> Tensor | None:
        if self._mask_key is not None:
            return legal_actions(tensordict[self._mask_key].reshape(tensordict.numel(), -1), self._sizes)
        if self._undeclared_mask is not None and tensordict.get(self._undeclared_mask, None) is not None:
            raise KeyError(
                f"The env writes the mask {self._undeclared_mask!r}, which its observation_spec lacks. "
                "Add it there, or pass TreeExpansionTransform(mask_key=None) to ignore it."
            )
        return None

    def _active(self, tensordict: TensorDictBase, reset: Tensor | None) -> Tensor | None:
        count = tensordict.batch_size.numel()
        if reset is not None:
            return reset.reshape(count, -1).any(1)
        ended = None if self._terminated_key is None else tensordict.get(self._terminated_key, None)
        if ended is None or (ended.is_cpu and not ended.any()):
            return None
        return ~ended.reshape(count, -1).all(1)

    def _expander(self, batch_size: torch.Size) -> Expander:
        if batch_size not in self._expanders:
            kind = RollingExpander if isinstance(self._settings, RollingSettings) else TreeExpander
            self._expanders[batch_size] = kind(
                self._settings,
                self._model,
                batch_size=batch_size,
                observation_shape=self._shape,
                observation_dtype=self._dtype,
                device=self._device,
                form=self._form,
            )
            self._restart(batch_size)
        return self._expanders[batch_size]

    def _restart(self, batch_size: torch.Size) -> None:
        count, seeds = batch_size.numel(), self._seeds
        if len(seeds) != count:
            seeds = [int(seeds[0]) + row for row in range(count)]
        self._expanders[batch_size].seed(seeds)
        self._sampling[batch_size] = torch.tensor([[seed % 2**63, 0] for seed in seeds])


def _request(
    env: EnvBase, base: EnvBase, earlier: list[Transform], options: ModelOptions, settings: TreeSettings
) -> Request:
    mask_key = None if options.mask_key is None else unravel_key(options.mask_key)
    entries = [*env.observation_spec.keys(True, True), *env.state_spec.keys(True, True)]
    if mask_key not in (None, MASK_KEY, *entries):
        raise KeyError(f"mask_key={mask_key!r} is not among the env's entries, which are {entries}.")
    key = options.observation_key
    if key is None:
        key = resolve.default_observation_key(env, base, earlier, mask_key, options.model)
    return Request(
        observation_key=resolve.checked_observation_key(env, key),
        reward_key=resolve.reward_key(env),
        action_keys=tuple(env.action_keys),
        mask_key=mask_key if mask_key in entries else None,
        continuous=settings.candidates is not None,
        # A rolling tree takes few steps twice, and its own table has those.
        reuse=settings.reuse and settings.merge and not isinstance(settings, RollingSettings),
        keeps_states=isinstance(settings, RollingSettings),
        num_samples=options.num_samples,
        rules=options.leaf_transforms,
    )


def _check_masks_are_seen(transforms: list[Transform], request: Request, options: ModelOptions) -> None:
    keys = [transform.in_keys[1] for transform in transforms if isinstance(transform, ActionMask)]
    if keys and options.mask_key is not None and request.mask_key is None:
        raise ValueError(
            f"ActionMask reads {keys[0]!r}, but the tree finds no mask {options.mask_key!r} in the "
            f"observation_spec. Pass TreeExpansionTransform(mask_key={keys[0]!r}), after what "
            "writes that entry."
        )


def _check_inputs(env: EnvBase, settings: TreeSettings, request: Request, options: ModelOptions) -> None:
    observed_keys = set(listed(request.observation_key))
    for name, role in NETWORK_ROLES.items():
        network = getattr(settings, name)
        reads, masks = getattr(network, "in_keys", []), []  # A compiled module has its keys too.
        if isinstance(network, TensorDictModuleBase):
            reading = reading_of(network, name, role)
            reads, masks = reading.in_keys, reading.mask_keys
        if not set(reads) <= observed_keys:
            raise KeyError(
                f"{name} reads {reads}, but the tree's observation_key is {request.observation_key!r}. "
                f"Pass observation_key={reads}."
            )
        unseen = set(masks) & set(env.observation_spec.keys(True, True)) - observed_keys
        if unseen and request.mask_key is None and options.mask_key is not None:
            key = unseen.pop()
            raise ValueError(
                f"{name} masks its actions by {key!r}, but the tree follows no mask. Pass mask_key={key!r}, "
                "or mask_key=None to let the tree try all actions."
            )


def _model_of(
    env: EnvBase, base: EnvBase, earlier: list[Transform], request: Request, options: ModelOptions
) -> ForwardModel:
    if not isinstance(options.model, EnvBase):
        return resolve.model_for(base, earlier, request, options.model)
    device = env.observation_spec[listed(request.observation_key)[0]].device or torch.device("cpu")
    source = device_of(options.model, options.model.device or device)
    return on_device(resolve.model_from_env(options.model, request), source, device)


def _continuous_model(
    env: EnvBase,
    base: EnvBase,
    earlier: list[Transform],
    request: Request,
    options: ModelOptions,
) -> tuple[ForwardModel, Bounds]:
    wanted, given = continuous_spec(env, request.action_keys).shape, options.model
    if request.mask_key is not None:
        raise ValueError(f"candidates cannot follow the mask {request.mask_key!r}. Pass mask_key=None.")
    if isinstance(given, ForwardModel) and given.num_actions:
        raise ValueError(
            f"{type(given).__name__} sets num_actions, so it takes numbered actions. A model for candidates "
            "leaves that out, and takes the actions themselves."
        )
    if isinstance(given, EnvBase):
        shape = continuous_spec(given, given.action_keys).shape
        if shape != wanted:
            raise ValueError(f"The env's action has shape {list(wanted)}, and its model's {list(shape)}.")
    model = _model_of(env, base, earlier, request, options)
    return model, bounds_of(env, request.action_keys, model)


def _discrete_model(
    env: EnvBase,
    base: EnvBase,
    earlier: list[Transform],
    later: list[Transform],
    request: Request,
    options: ModelOptions,
) -> tuple[ForwardModel, ActionSet | None]:
    """The model, and the env's actions unless a later transform makes those from the actor's."""
    is_converted = any(respells(transform, request.action_keys) for transform in later)
    try:
        actions = ActionSet(env, request.action_keys)
    except TypeError:
        if options.model is None or (
            isinstance(options.model, ForwardModel) and not options.model.num_actions
        ):
            raise
        actions = None
    model = _model_of(env, base, earlier, request, options)
    if is_converted and (actions is None or len(actions.sizes) > 1):
        return model, None
    if actions is not None and actions.count != model.num_actions:
        raise ValueError(f"The env has {actions.count} actions, and its forward model {model.num_actions}.")
    return model, None if is_converted else actions


def _listed_actions(actions: ActionSet | None) -> Tensor | TensorDict | None:
    if actions is None or actions.is_index:
        return None
    table = actions.table()
    entries: list[Any] = list(table.values(True, True))
    return entries[0] if len(entries) == 1 else table
