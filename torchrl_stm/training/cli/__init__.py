"""The `torchrl-stm` command."""

from torchrl_stm.training.cli.commands import main as main
