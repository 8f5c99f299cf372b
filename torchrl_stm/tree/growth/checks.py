"""Holds a forward model to its protocol, where a fault would otherwise be cast or broadcast away."""

from typing import Any

import torch
from torch import Tensor

from torchrl_stm.tree.entry.layout import TreeLayout
from torchrl_stm.tree.growth.schedule import Stretch
from torchrl_stm.tree.protocol import ForwardModel, Rollout, States, check_rows


def check_device(value: States, device: torch.device, source: str, field: str) -> None:
    """A tree on the CPU only indexes states that are a tensordict, so those may be anywhere."""
    if isinstance(value, Tensor):
        tensors: list[Any] = [value]
    else:
        tensors = [] if device.type == "cpu" else list(value.values(True, True))
    for tensor in tensors:
        if tensor.device != device:
            raise ValueError(
                f"{source} returned {field} on {tensor.device}, but the env's observations, and so its "
                f"trees, are on {device}. Move the env, or have the model move what it returns."
            )


def source_of(model: ForwardModel) -> str:
    """The method that its author would look at."""
    return f"{type(model).__name__}.{'rollout' if model._has_own_rollout else 'step'}"


def check_sizes(rollout: Rollout, model: ForwardModel, paths: int, stretch: Stretch) -> None:
    name, count = source_of(model), paths * model.num_outcomes
    if not isinstance(rollout, Rollout):
        raise TypeError(f"{name} must return a Rollout, got {type(rollout).__name__}.")
    if stretch.drawn and rollout.frames is None:
        raise ValueError(f"{name} returned no frames, and {stretch.drawn} were wanted for each path.")
    each_step = count * stretch.steps, "one for each step"
    sizes = {
        "frames": (count * stretch.drawn, "one for each step from frames_from on"),
        "rewards": each_step,
        "terminated": each_step,
        "simulated": (paths, "one for each path"),
    }
    for field, value in zip(rollout._fields, rollout, strict=True):
        rows, reason = sizes.get(field, (count, "paths times num_outcomes"))
        check_rows(value, rows, name, field, reason)


def check_forms(
    rollout: Rollout, model: ForwardModel, layout: TreeLayout, captured: States, device: torch.device
) -> None:
    name, count = source_of(model), len(rollout.states)
    for field, value in zip(rollout._fields, rollout, strict=True):
        if value is not None:
            check_device(value, device, name, field)
    if layout.form.masked and rollout.masks is None and len(layout.choices) > 1:
        raise TypeError(
            "The env has an action mask, and the model cannot tell the masks of the states that it reaches. "
            "Use depth=1; or return Outcomes(masks=...) from your ForwardModel; or, if a transform writes "
            'the mask, pass leaf_transforms={ThatTransform: "apply"}. mask_key=None ignores the mask.'
        )
    if rollout.masks is not None and rollout.masks.numel() != count * layout.num_actions:
        raise ValueError(
            f"{name} must return masks of shape {[count, layout.num_actions]}, "
            f"got {list(rollout.masks.shape)}."
        )
    if _form(rollout.states) != _form(captured):
        raise ValueError(
            f"{name} returned states that differ from capture's: {_form(rollout.states)} "
            f"against {_form(captured)}."
        )
    if rollout.frames is None:
        return
    shape, dtype = rollout.frames.shape[1:], rollout.frames.dtype
    sides = [[side for side in sides if side != 1] for sides in (shape, layout.frame_shape)]
    if sides[0] != sides[1] or dtype != layout.frame_dtype:
        raise ValueError(
            f"{name} returned {dtype} frames of shape {list(shape)}, but the frames of "
            f"{model.observation_key!r} are {layout.frame_dtype} of shape {list(layout.frame_shape)}."
        )


def _form(states: Any) -> object:
    """The dtype and row shape of a tensor, or of each tensor in a tensordict."""
    if isinstance(states, Tensor):
        return states.dtype, list(states.shape[1:])
    return {key: _form(value) for key, value in states.items(True, True)}
