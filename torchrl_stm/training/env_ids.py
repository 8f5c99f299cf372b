"""From `--env` and `--env-kwargs` to a Gymnasium env, without loading torch."""

import copy
import importlib
import os
import sys
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torchrl_stm.training.errors import UsageError

if TYPE_CHECKING:
    import gymnasium


def make_gymnasium_env(name: str, arguments: Mapping[str, Any]) -> "gymnasium.Env":
    """`name` is an id, or `module:id` for one that the module registers. The module may be in this folder."""
    import gymnasium

    module, _, own = name.rpartition(":")
    if own.startswith("ALE/") or own.partition("-")[0].endswith("NoFrameskip"):
        raise UsageError(f"{own} is an Atari game, which has an emulator of its own: give --game {own}")
    if module and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
        importlib.invalidate_caches()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*unversioned environment")
            return gymnasium.make(name, disable_env_checker=True, **copy.deepcopy(dict(arguments)))
    except gymnasium.error.UnregisteredEnv as error:
        advice = "" if module else " For an env that a module registers, give --env module:ID."
        raise UsageError(f"--env {name}: {error}{advice}") from None
    except gymnasium.error.DependencyNotInstalled as error:
        raise UsageError(f"--env {name}: {error}") from None
    except Exception as error:  # Whatever the env's own code raises, for arguments that it does not take.
        flags = f"--env {name}" + " with these --env-kwargs" * bool(arguments)
        raise UsageError(f"{flags} cannot be made: {type(error).__name__}: {error}") from error


def has_continuous_actions(name: str, arguments: Mapping[str, Any]) -> bool:
    from gymnasium.spaces import Box

    (env := make_gymnasium_env(name, arguments)).close()
    return isinstance(env.action_space, Box)
