"""Maps the calls and flags of releases to a preset. Users rely on these rules; a new preset needs none.

`Settings()` has the values of `on-policy` under the name `default`, because the first release did.
"""

from collections.abc import Mapping
from typing import Any

from torchrl_stm.training.env_ids import has_continuous_actions
from torchrl_stm.training.presets import ALIASES, PLAIN_SOFTMAX, preset_named

WHEN_NOT_SAVED: dict[str, Any] = {"subtract_background": False, "terminal_reward": 0.0}
"""A run folder that does not name these was trained without them."""


def starting_values(preset: str, given: Mapping[str, Any], *, held: bool = True) -> dict[str, Any]:
    """Where the flags that are not in `given` stand. For `held`, see `parse_settings`."""
    name, depth, hold = ALIASES.get(preset, preset), given.get("depth"), given.get("hold")
    # The default's values suit held trees. A tree that branches at every step is too dear to replay.
    branches = hold is None and (depth is not None or (preset == "default" and not held))
    base = "on-policy" if name == "default" and (branches or depth == 0) else name
    values = {"preset": name, **preset_named(base).values}
    if given.get("repeat_action_probability"):
        values |= preset_named(base).when_sticky
    if given.get("env") is not None:
        values |= preset_named(base).on_envs
        is_told = "candidates" in given  # So a plot need not make the env.
        if (
            given["candidates"]
            if is_told
            else has_continuous_actions(given["env"], given.get("env_kwargs", {}))
        ):
            values |= preset_named(base).when_continuous
    if base == "default" and hold is not None:
        values["depth"] = hold
    if depth == 0:
        values |= PLAIN_SOFTMAX | ({"num_envs": 256} if name == "paper" else {})
    if base == "on-policy" and depth is not None and depth >= 3:
        values |= {"num_envs": 4, "rollout_steps": 32}  # such trees take up to 13 MB a step
    return values
