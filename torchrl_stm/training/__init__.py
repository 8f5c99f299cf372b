"""Training, evaluation and plots for SoftTreeMax-PPO on Atari: the parts of the `torchrl-stm` command."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchrl_stm.training.assembly.agent import Agent as Agent
    from torchrl_stm.training.assembly.agent import load_agent as load_agent
    from torchrl_stm.training.assembly.lifecycle import Lifecycle as Lifecycle
    from torchrl_stm.training.assembly.parts import open_run as open_run
    from torchrl_stm.training.assembly.trainer import make_trainer as make_trainer
    from torchrl_stm.training.assembly.trainer import train as train
    from torchrl_stm.training.atari.networks import AtariCritic as AtariCritic
    from torchrl_stm.training.atari.networks import AtariNetwork as AtariNetwork
    from torchrl_stm.training.atari.networks import AtariPolicy as AtariPolicy
    from torchrl_stm.training.cli.arguments import parse_settings as parse_settings
    from torchrl_stm.training.errors import TrainingError as TrainingError
    from torchrl_stm.training.errors import UsageError as UsageError
    from torchrl_stm.training.errors import short_errors as short_errors
    from torchrl_stm.training.figures.tree_picture import draw_tree as draw_tree
    from torchrl_stm.training.learners.advantages import Advantages as Advantages
    from torchrl_stm.training.learners.advantages import minibatches as minibatches
    from torchrl_stm.training.learners.variance import gradient_variance as gradient_variance
    from torchrl_stm.training.settings import Settings as Settings

# Loaded on demand: torch takes seconds to import, and a mistyped flag should not wait for it.
_EXPORTS = {
    "assembly.agent": ("Agent", "load_agent"),
    "cli.arguments": ("parse_settings",),
    "errors": ("TrainingError", "UsageError", "short_errors"),
    "assembly.lifecycle": ("Lifecycle",),
    "learners.advantages": ("Advantages", "minibatches"),
    "atari.networks": ("AtariCritic", "AtariNetwork", "AtariPolicy"),
    "assembly.parts": ("open_run",),
    "settings": ("Settings",),
    "assembly.trainer": ("make_trainer", "train"),
    "figures.tree_picture": ("draw_tree",),
    "learners.variance": ("gradient_variance",),
}
__all__ = [name for names in _EXPORTS.values() for name in names]


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
