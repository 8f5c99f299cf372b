"""Follows the entries that a tree reads back through an env's transforms, and refuses unknown changes."""

from dataclasses import dataclass, replace

from tensordict import NestedKey
from torchrl import envs
from torchrl.data import Bounded, Unbounded
from torchrl.envs import Transform
from torchrl.record import VideoRecorder

from torchrl_stm._compat import TrimmingTransform, reads_previous_step
from torchrl_stm.models.adapter import LeafRule, Request, listed
from torchrl_stm.models.stages.kinds import BOOKKEEPING, MOVERS, NORMALISERS, PURE, STAGED, obstacle
from torchrl_stm.models.stages.respelling import env_below, respells, respells_undeclared
from torchrl_stm.models.stages.rules import apply_advice, refuse, rule_for
from torchrl_stm.tree.protocol import ObservationKey

_KNOWN = PURE | NORMALISERS | MOVERS | STAGED
_PUT_AFTER = "Put it after the tree's transform, and the leaves do without it."


@dataclass(frozen=True)
class Link:
    """One transform, with the request below it and above it.

    Attributes:
        observation: Whether it writes the observation.
        reward: Whether it writes the reward.
        action: Whether it changes the action.
        rule: What the user has said about it, or `"apply"` for a known one that is run as a whole.
    """

    transform: Transform
    below: Request
    above: Request
    observation: bool = False
    reward: bool = False
    action: bool = False
    rule: LeafRule | None = None


def trace(transform: Transform, above: Request) -> Link:
    kind, rule = type(transform), rule_for(transform, above.rules)
    if rule == "skip" or _only_watches(transform):
        return Link(transform, above, above, rule="skip")
    if found := obstacle(transform):
        refuse(transform, *found)
    written = _written(transform)
    changed = [key for key in [*listed(above.observation_key), above.reward_key] if key in written]
    observation, reward = bool(set(changed) - {above.reward_key}), above.reward_key in changed
    action = respells(transform, above.action_keys)
    _check_options(transform, changed, action)
    if rule == "apply":
        if not _can_apply(transform):
            refuse(transform, "reads the step before, or keeps earlier ones", _PUT_AFTER)
        if not written:
            observation = reward = True
    elif kind not in _KNOWN:
        _check_changes_nothing(transform, written, changed, action)
    if not action and kind not in _KNOWN | BOOKKEEPING and _hides_an_action_change(transform):
        advice = "If it does, name the action in its in_keys_inv."
        refuse(transform, "may change the action, in an _inv_call that declares no such key", advice)
    reward_key, paid_for = _reward_sources(transform, above) if reward else (above.reward_key, [])
    if paid_for or (kind is envs.Stack and observation):
        rule = "apply"
    observation_key = _observed_sources(transform, above, rule)
    if extra := [key for key in paid_for if key not in (*listed(observation_key), "terminated")]:
        observation_key, observation = [*listed(observation_key), *extra], True
    mask_key = above.mask_key
    if mask_key is not None and mask_key in written and rule != "apply":
        is_moved = kind in MOVERS
        mask_key = _source(transform, mask_key, transform.out_keys, transform.in_keys) if is_moved else None
    below = replace(
        _with_actions_below(transform, above, action),
        observation_key=observation_key,
        reward_key=reward_key,
        mask_key=mask_key,
        lives=".".join(transform.eol_attribute) if kind is envs.EndOfLifeTransform else above.lives,
    )
    return Link(transform, below, above, observation, reward, action, rule)


def _only_watches(transform: Transform) -> bool:
    """Whether its out_keys name entries that it leaves as they are."""
    kind = type(transform)
    is_recorder = kind is VideoRecorder and transform.in_keys == transform.out_keys
    return is_recorder or kind is envs.NextObservationDelta


def _written(transform: Transform) -> list[NestedKey]:
    match transform:
        case envs.StepCounter():
            return [transform.step_count_key]
        case envs.InitTracker():
            return [transform.init_key]
    return list(transform.out_keys or ())


def _can_apply(transform: Transform) -> bool:
    if type(transform) is envs.TerminateTransform:
        return True
    keeps_state = isinstance(transform, envs.TimeMaxPool | envs.InitTracker)
    return not (keeps_state or reads_previous_step(transform))


def _hides_an_action_change(transform: Transform) -> bool:
    is_tree_or_function = isinstance(transform, TrimmingTransform) or hasattr(transform, "func")
    return not (is_tree_or_function or transform.in_keys_inv) and respells_undeclared(transform)


def _check_options(transform: Transform, changed: list[NestedKey], action: bool) -> None:
    match transform:
        case envs.Compose():
            refuse(transform, "does more to a step than its parts do", "Make that a transform of its own.")
        case envs.UnaryTransform() if action:
            advice = "Use ActionScaling, ClipTransform or ModuleTransform(inverse=True)."
            refuse(transform, "changes the action, and loses its bounds", advice)
        case envs.LineariseRewards() if changed and _has_several_rewards(transform):
            refuse(transform, "makes the reward from several numbers", "Add them up inside the env.")
        case envs.VecNormV2() if changed and not transform.stateful:
            reason = "keeps its statistics in the tensordict (stateful=False)"
            refuse(transform, reason, "Give it stateful=True.")
        case envs.Stack() if changed and transform.dim >= 0:
            refuse(transform, "counts its dim from the batch", "Give it a negative dim.")
        case envs.BatchSizeTransform() if transform.reshape_fn is not None:
            refuse(transform, "reshapes the batch of envs", "Put it after the tree's transform.")


def _has_several_rewards(transform: Transform) -> bool:
    below = env_below(transform)
    return any(
        spec.shape.numel() > below.batch_size.numel() for spec in below.full_reward_spec.values(True, True)
    )


def _check_changes_nothing(
    transform: Transform, written: list[NestedKey], changed: list[NestedKey], action: bool
) -> None:
    advice = apply_advice(transform) if _can_apply(transform) else _PUT_AFTER
    if action:
        refuse(transform, "changes the action", apply_advice(transform))
    if changed:
        refuse(transform, f"changes {changed[0]!r}", advice)
    if type(transform) in BOOKKEEPING:
        return
    if isinstance(transform, envs.TerminateTransform) or {"done", "terminated"} & set(map(_last, written)):
        refuse(transform, "changes where episodes end", advice)
    if not written:
        refuse(transform, "declares no out_keys, so it may change what the tree reads", advice)


def _with_actions_below(transform: Transform, above: Request, is_changed: bool) -> Request:
    keys = tuple(
        _source(transform, key, transform.out_keys_inv, transform.in_keys_inv) for key in above.action_keys
    )
    if not is_changed:
        return replace(above, action_keys=keys)
    below = env_below(transform)
    if len(keys) != 1 or list(keys) != below.action_keys or above.mask_key is not None:
        reason = "changes an action that has several entries or a mask"
        refuse(transform, reason, "Do its work inside the env.")
    spec = below.full_action_spec[keys[0]]
    is_continuous = isinstance(spec, Bounded | Unbounded) and spec.dtype.is_floating_point
    return replace(above, action_keys=keys, continuous=is_continuous)


def _reward_sources(transform: Transform, above: Request) -> tuple[NestedKey, list[NestedKey]]:
    """The reward below a transform that writes it, and the other entry that it is made from, if any."""
    key = _source(transform, above.reward_key, transform.out_keys, transform.in_keys)
    if key == above.reward_key or key in (rewards := env_below(transform).reward_keys):
        return key, []
    return rewards[0], [key]


def _observed_sources(transform: Transform, above: Request, rule: LeafRule | None) -> ObservationKey:
    wanted, outputs, inputs = above.observation_key, transform.out_keys or [], transform.in_keys or []
    if type(transform) is envs.ExpandAs:
        inputs = [*inputs, transform.ref_key]
    joins = type(transform) is envs.CatTensors or (rule == "apply" and len(inputs) > len(outputs))
    if joins and any(key in outputs for key in listed(wanted)):
        others = [key for key in listed(wanted) if key not in outputs]
        return [key for key in dict.fromkeys(others + inputs) if key not in (above.reward_key, "terminated")]
    sources = [_source(transform, key, outputs, inputs) for key in listed(wanted)]
    return list(dict.fromkeys(sources)) if isinstance(wanted, list) else sources[0]


def _source(
    transform: Transform, key: NestedKey, outputs: list[NestedKey] | None, inputs: list[NestedKey] | None
) -> NestedKey:
    if not outputs or not inputs or key not in outputs:
        return key
    if len(inputs) != len(outputs):
        refuse(transform, f"makes {key!r} from several entries", "Do its work inside the env.")
    return inputs[outputs.index(key)]


def _last(key: NestedKey) -> NestedKey:
    return key if isinstance(key, str) else key[-1]
