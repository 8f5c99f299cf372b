"""Chooses the forward model of an env."""

import functools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tensordict import NestedKey, unravel_key
from torchrl.data import Composite, NonTensor
from torchrl.envs import Compose, EnvBase, GymWrapper, ParallelEnv, SerialEnv, Transform, TransformedEnv
from torchrl.record import PixelRenderTransform

from torchrl_stm.models.actions import ActionSet, continuous_spec
from torchrl_stm.models.adapter import PASS_A_MODEL, Request, listed, on_device
from torchrl_stm.models.atari import AtariModel
from torchrl_stm.models.parallel.batched import BatchedModel
from torchrl_stm.models.stages.kinds import has_own_steps
from torchrl_stm.models.stages.pipeline import Pipeline
from torchrl_stm.models.stages.tracing import trace
from torchrl_stm.models.stateless import StatelessModel, is_stateless
from torchrl_stm.models.tabular import TabularEnv, TabularModel
from torchrl_stm.tree.protocol import USUAL_OBSERVATION_KEYS, ForwardModel, ObservationKey

if TYPE_CHECKING:
    from torchrl_stm.models.gym.access import Access

_warn = functools.partial(warnings.warn, category=RuntimeWarning, stacklevel=2)


def flatten(transform: Transform) -> Iterator[Transform]:
    """The transforms that run, in order."""
    if isinstance(transform, Compose):
        for part in transform:
            yield from flatten(part)
        if has_own_steps(transform):
            yield transform
    else:
        yield transform


def unwrap(env: EnvBase) -> tuple[EnvBase, list[Transform]]:
    """The env below all transforms, and those in the order in which they see its output."""
    transforms: list[Transform] = []
    while isinstance(env, TransformedEnv):
        env, transforms = env.base_env, [*flatten(env.transform), *transforms]
    return env, transforms


def model_for(
    env: EnvBase, transforms: Sequence[Transform], request: Request, given: ForwardModel | None = None
) -> ForwardModel:
    """The model of `env` followed by `transforms`. `given` stands in for `env`."""
    links = []
    for transform in reversed(transforms):
        links.append(trace(transform, request))
        request = links[-1].below
    for key in listed(request.observation_key):
        if key not in env.observation_spec.keys(True, True):
            raise TypeError(f"{key!r} does not come from {type(env).__name__}'s output.")
    model = given or _model_of_base(env, request)
    if set(listed(model.observation_key)) != set(listed(request.observation_key)):
        raise ValueError(
            f"The leaves would be made from {request.observation_key!r}, but {type(model).__name__} "
            f"simulates {model.observation_key!r}. Set observation_key."
        )
    if given is not None or isinstance(model, AtariModel | TabularModel):
        _check_needs_nothing_more(model, request)
    pipeline = Pipeline(model, env, request)
    for link in reversed(links):
        pipeline.add(link)
    return pipeline.finish()


def model_from_env(simulated: EnvBase, request: Request) -> ForwardModel:
    """The model that goes on from the real env's output by stepping `simulated`."""
    base, transforms = unwrap(simulated)
    if not is_stateless(base):
        raise TypeError(
            f"model must be a ModelBasedEnvBase, or have a state_spec and batch_locked=False; "
            f"{type(base).__name__} keeps its state to itself."
        )
    for key in listed(request.observation_key):
        if key not in simulated.observation_spec.keys(True, True):
            raise KeyError(f"The model {type(base).__name__} does not write {key!r}.")
    request = replace(request, reward_key=reward_key(simulated), action_keys=tuple(simulated.action_keys))
    return model_for(base, transforms, request)


def checked_observation_key(env: EnvBase, key: ObservationKey) -> ObservationKey:
    """A key that holds several entries stands for them all."""
    spec, keys = env.observation_spec, []
    for name in map(unravel_key, listed(key)):
        if name not in spec.keys(True):
            entries = list(spec.keys(True, True))
            raise KeyError(f"observation_key={name!r} is not among the env's entries, which are {entries}.")
        inner = spec[name].keys(True, True) if isinstance(spec[name], Composite) else [()]
        keys += [unravel_key((name, part)) if part else name for part in inner]
    if not keys or any(isinstance(spec[name], NonTensor) for name in keys):
        raise TypeError(f"observation_key must name one or more tensors, got {key!r}.")
    return list(dict.fromkeys(keys)) if isinstance(key, list) or keys != [unravel_key(key)] else keys[0]


def default_observation_key(
    env: EnvBase, base: EnvBase, earlier: list[Transform], mask_key: NestedKey | None, given: object
) -> ObservationKey:
    spec = env.observation_spec
    keys = [key for key, entry in spec.items(True, True) if not isinstance(entry, NonTensor)]
    if isinstance(given, ForwardModel) and set(listed(given.observation_key)) <= set(keys):
        return given.observation_key
    # Counters and the like are not observations: those come from the base env's, by way of transforms.
    sensed, rendered = set(base.observation_spec.keys(True, True)) - {mask_key}, set()
    for transform in earlier:
        if sensed.intersection(transform.in_keys or ()):
            sensed.update(transform.out_keys or ())
        elif isinstance(transform, PixelRenderTransform):
            rendered = set(transform.out_keys) - sensed
    usual = [key for key in USUAL_OBSERVATION_KEYS if key in keys and key not in rendered]
    found: list[Any] = usual[:1] or [key for key in keys if key in sensed] or keys
    return found[0] if len(found) == 1 else found


def reward_key(env: EnvBase) -> NestedKey:
    if len(env.reward_keys) != 1:
        raise TypeError(f"A tree needs one reward, but the env has {env.reward_keys}.")
    if (shape := env.full_reward_spec[env.reward_key].shape).numel() != env.batch_size.numel():
        raise TypeError(f"A tree needs one number as the reward, got shape {list(shape)}.")
    return env.reward_key


def _model_of_base(env: EnvBase, request: Request) -> ForwardModel:
    if isinstance(env, SerialEnv | ParallelEnv):
        return BatchedModel(env, functools.partial(_model_of_worker, request=request))
    (continuous_spec if request.continuous else ActionSet)(env, request.action_keys)  # Refuses other kinds.
    if isinstance(env, TabularEnv):
        return TabularModel(env.transitions, env.rewards)
    if isinstance(env, GymWrapper):
        return _model_of_gym(env, request)
    if hasattr(type(env), "access_for"):
        return _model_of_members(env, env.access_for(request), request)
    if hasattr(env, "console_states"):
        return AtariModel(env.simulator, reuse=request.reuse)
    if is_stateless(env):
        _refuse_lives(env, request)
        return StatelessModel(env, request)
    raise TypeError(f"There is no forward model for {type(env).__name__}. {PASS_A_MODEL}")


def _model_of_worker(env: EnvBase, request: Request) -> tuple[ForwardModel, EnvBase]:
    base, transforms = unwrap(env)
    return model_for(base, transforms, request), base


def _model_of_gym(env: GymWrapper, request: Request) -> ForwardModel:
    # Imported here, so that other envs do not wait for ale-py and the emulator to load.
    from torchrl_stm.models.gym import access, ale, members

    members.check_members(env, request)
    wrapped = members.members(env)[0]
    if isinstance(wrapped.unwrapped, ale.GymAtariEnv):
        if wrapped.unwrapped._game == "miniature_golf":
            _warn(
                "ale-py does not save MiniatureGolf's stroke counts, so the tree's rewards can be wrong. "
                "torchrl_stm.AtariEnv has them."
            )
        try:
            model = ale.GymAtariModel(env, request)
        except ale.NotEmulatedError as reason:
            _warn(
                "The tree steps a private copy of ale-py, which is much slower. The emulator cannot take "
                f"over this env: {reason}."
            )
        else:
            _check_needs_nothing_more(model, replace(request, lives=None))
            return model
    return _model_of_members(env, access.access_to(env, request), request)


def _model_of_members(env: EnvBase, access: "Access", request: Request) -> ForwardModel:
    from torchrl_stm.models.gym import copies, members

    if not members.runs_on_mujoco(access.members()[0]):
        return on_device(copies.GymCopyModel(access, request), None, env.device)
    from torchrl_stm.models.gym.mujoco import mujoco_model

    if (model := mujoco_model(access, request)).reusable:
        _check_needs_nothing_more(model, request)
    return on_device(model, None, env.device)


def _check_needs_nothing_more(model: ForwardModel, request: Request) -> None:
    if request.num_samples != 1:
        raise ValueError(
            f"num_samples={request.num_samples} does not apply to {type(model).__name__}, which lists its "
            "own outcomes. It is for Gymnasium envs that are copied, and for stateless envs."
        )
    _refuse_lives(model, request)


def _refuse_lives(source: object, request: Request) -> None:
    if request.lives is not None:
        raise TypeError(
            "EndOfLifeTransform ends episodes at a lost life, and the tree cannot count those of "
            f"{type(source).__name__}. If the model ends them itself, pass "
            'leaf_transforms={EndOfLifeTransform: "skip"}.'
        )
