"""The presets: for each, its learner and where its flags start."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torchrl_stm.training.errors import UsageError


class Preset(NamedTuple):
    learner: str
    values: dict[str, Any]
    """Those that differ from the defaults of the fields of `Settings`."""
    threaded: bool = False
    """Whether its network and trees are large enough for torch's threads to pay."""
    when_sticky: Mapping[str, Any] = {}
    """The values that change if actions can stick."""
    on_envs: Mapping[str, Any] = {}
    """Those that change on a Gymnasium env."""
    when_continuous: Mapping[str, Any] = {}
    """Those that then change if its actions are continuous."""


PLAIN_SOFTMAX = {
    "leaf_score": "plain",
    "beta": 1.0,
    "learn_beta": False,
    "probability_floor": 0.0,
    "root_mix": 0.0,
}
STICKY_TREE: dict[str, Any] = {"depth": 28, "hold": 2, "max_width": 24, "budget": 4.0}
"""A rolling tree that is small enough to be grown anew whenever an action sticks."""
_PPO_ON_ENVS = {"hidden_size": 64, "layer_norm": True, "learning_rate": 1e-3, "variance_samples": 0}
_TREES_ON_ENVS = _PPO_ON_ENVS | {"beta": 2.0}
_WITH_CANDIDATES = {"candidates": 3, "root_mix": 0.0}
PRESETS = {
    "default": Preset(
        "ppo",
        {
            "total_steps": 25_600,
            "depth": 12,
            "hold": 12,
            "prune_by": "reward",
            "leaf_score": "value",
            "epochs": 1,
            "learning_rate": 5e-4,
            "gamma": 0.97,
            "critic_coeff": 0.0,
            "replay_ratio": 4.0,
            "layer_norm": True,
        },
        on_envs=_TREES_ON_ENVS | {"depth": 6, "hold": 6},
        when_continuous=_WITH_CANDIDATES | {"depth": 3, "hold": 3, "beta": 10.0, "learn_beta": True},
    ),
    "on-policy": Preset("ppo", {}, on_envs=_TREES_ON_ENVS, when_continuous=_WITH_CANDIDATES),
    "ppo": Preset(
        "ppo",
        {"depth": 0, **PLAIN_SOFTMAX, "minibatch_size": 64, "epochs": 4, "learning_rate": 1e-3},
        on_envs=_PPO_ON_ENVS,
        when_continuous=_WITH_CANDIDATES,
    ),
    "paper": Preset(
        "ppo",
        {
            "depth": 3,
            "leaf_score": "plain",
            "beta": 1.0,
            "learn_beta": True,
            "probability_floor": 0.001,
            "root_mix": 0.0,
            "anneal": True,
            "num_envs": 1,
            "rollout_steps": 128,
            "learning_rate": 2.5e-4,
            "clip_epsilon": 0.1,
            "entropy_coeff": 0.01,
            "channels": 32,
            "hidden_size": 512,
            "subtract_background": False,
            "terminal_reward": 0.0,
        },
        threaded=True,
        on_envs={"hidden_size": 64},
        when_continuous=_WITH_CANDIDATES,
    ),
    "rolling": Preset(
        "rolling",
        {
            "total_steps": 51_200,
            "depth": 96,
            "hold": 4,
            "max_width": 56,
            "beta": 1.5,
            "minibatch_size": 256,
            "learning_rate": 1e-3,
            "gamma": 0.97,
            "critic_coeff": 2.0,
            "replay_ratio": 8.0,
            "replay_size": 102_400,
            "max_grad_norm": 1.0,
            "layer_norm": True,
            "reward_clipping": False,
            "terminal_reward": 0.0,
            "variance_samples": 0,
        },
        when_sticky=STICKY_TREE | {"num_envs": 16, "rollout_steps": 32},
        on_envs={"depth": 64, "max_width": 16, "gamma": 0.99, "hidden_size": 128, "num_envs": 16},
        when_continuous={
            "candidates": 6,
            "max_width": 32,
            "budget": 1.0,
            "switch": 0.0,
            "persist": 0.0,
            "novelty": 0.0,
            "explore": 0.75,
            "gamma": 0.995,
            "beta": 1.0,
            "num_envs": 8,
            "rollout_steps": 96,
            "replay_ratio": 24.0,
            "replay_size": 3072,
        },
    ),
}
FLAGS_OF_ONE_LEARNER = {
    "ppo": (
        *("prune", "prune_by", "variant", "leaf_score", "learn_beta", "probability_floor", "root_mix"),
        *("critic", "epochs", "clip_epsilon", "gae_lambda", "entropy_coeff", "tree_lambda", "channels"),
        "variance_samples",
    ),
    "rolling": ("weigh", "novelty", "switch", "persist", "budget", "explore", "n_steps"),
}
"""The other learner refuses any but their starting values. Its runs store those, so they must not change."""
ALIASES: dict[str, Any] = {"held": "default"}
"""Other names of presets. A run records the name in `PRESETS`, so it resumes under either."""


def preset_named(name: str) -> Preset:
    if name not in (names := [*PRESETS, *ALIASES]):
        raise UsageError(f"--preset must be one of {', '.join(names)}, got {name!r}")
    return PRESETS[ALIASES.get(name, name)]


def play_on_an_env(is_continuous: bool) -> dict[str, Any]:
    """The defaults of `play` that change on a Gymnasium env."""
    drawn = {"candidates": 4, "switch": 0.0, "persist": 0.0, "novelty": 0.0}
    return {"max_width": 32, "gamma": 0.99} | (drawn if is_continuous else {})
