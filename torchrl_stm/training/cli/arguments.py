"""From command-line flags to dataclasses."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any, TypeVar

import tyro
from tyro.conf import OmitArgPrefixes, arg
from tyro.constructors import ConstructorRegistry

from torchrl_stm.training import flag_groups as groups
from torchrl_stm.training.cli.config import Config, read_config
from torchrl_stm.training.errors import UsageError
from torchrl_stm.training.idle_flags import warn_of_idle_flags
from torchrl_stm.training.presets import ALIASES
from torchrl_stm.training.protocols import Protocol, under_protocol
from torchrl_stm.training.quirks import starting_values
from torchrl_stm.training.ranges import flag, hints_of
from torchrl_stm.training.readers import reader_for
from torchrl_stm.training.settings import ATARI_FLAGS, Settings, refuse_atari_flags, with_preset
from torchrl_stm.training.store.folder import RunFolder

Options = TypeVar("Options")


@dataclass(frozen=True, kw_only=True)
class _MainFlags(groups.RunFlags):
    """What most runs need."""

    protocol: Protocol = "default"
    """The conditions of play in Atari. 'machado' has sticky actions, as in Machado et al. (2018)."""
    config: Annotated[Path | None, arg(metavar="FILE")] = None
    """Flags in a TOML file, or a run's settings.json. Those on the command line override it."""


@dataclass(frozen=True)
class _TrainFlags:
    """Train on an Atari game or a Gymnasium env. The defaults shown are those of Atari's default preset."""

    main: _MainFlags
    tree: groups.TreeFlags
    rolling: groups.RollingFlags
    learning: groups.LearningFlags
    ppo: groups.PPOFlags
    network: groups.NetworkFlags
    atari: groups.GameFlags
    gymnasium: groups.EnvFlags
    hardware: groups.HardwareFlags
    output: groups.OutputFlags


def parse_settings(
    arguments: Sequence[str] | None = None, *, program: str | None = None, held: bool = False
) -> Settings:
    """The checked settings that flags ask for.

    Args:
        arguments: the flags; by default those of this process.
        program: its name in help and errors.
        held: whether the caller builds its tree with `hold` and its actor with `root_net`, as the default
            preset needs and `train` does. If not, the default preset has the values of `on-policy`.
    """
    typed = _typed_for_training(sys.argv[1:] if arguments is None else arguments, program, held)
    config = config_in(typed, hints_of(Settings) | hints_of(_MainFlags))
    chosen = typed if config.is_of_a_run else config.values | typed
    if (config.values | typed).get("env") is not None:
        refuse_atari_flags(name for name in chosen if name in ATARI_FLAGS)
    given = under_protocol(config.values) | under_protocol(typed)
    if given.get("resume") is not None:
        return _resumed(given)
    if config.is_of_a_run:
        start = Settings(**config.values)
        if ALIASES.get(preset := given.get("preset", "default"), preset) != start.preset:
            raise UsageError("a run's settings.json fixes every value, so --preset would have no effect")
        settings = Settings(**given).checked()
    else:
        preset = given.get("preset", "default" if given.get("env") is None else "rolling")
        settings = with_preset(preset, given, held=held)
        start = Settings(**starting_values(preset, given, held=held))
    warn_of_idle_flags(settings, [name for name in given if given[name] != getattr(start, name)])
    return settings


def _typed_for_training(arguments: Sequence[str], program: str | None, held: bool) -> dict[str, Any]:
    start = starting_values("default", {}, held=held)
    shown = {
        name: group(**{each.name: start[each.name] for each in fields(group) if each.name in start})
        for name, group in hints_of(_TrainFlags).items()
    }
    flags = parse(OmitArgPrefixes[_TrainFlags], arguments, program=program, default=_TrainFlags(**shown))
    return {
        name: value for group in vars(flags).values() for name, value in given_flags(group, arguments).items()
    }


def _resumed(given: dict[str, Any]) -> Settings:
    if given.get("overwrite"):
        raise UsageError("--resume continues a run and --overwrite replaces one; give only one of them")
    if given.get("out") is not None and given["out"].resolve() != given["resume"].resolve():
        raise UsageError("--resume continues a run in its own folder, so leave out --out")
    return replace(RunFolder(given["resume"]).read_settings(), **given).checked()


def config_in(typed: dict[str, Any], hints: dict[str, Any]) -> Config:
    """Takes `--config` out of the flags that were typed, and reads its file."""
    path = typed.pop("config", None)
    return Config({}) if path is None else read_config(path, hints)


def parse_games(
    kind: type[Options], arguments: Sequence[str], program: str
) -> tuple[Options, dict[str, Any]]:
    """The options of `eval` or `play`, and those of them that the user chose."""
    options: Any = parse(kind, arguments, program=program)
    typed = given_flags(options, arguments)
    hints = {name: hint for name, hint in hints_of(kind).items() if name not in ("run", "never_prunes")}
    in_file = config_in(typed, hints).values
    overridden = under_protocol({"protocol": typed.get("protocol")})
    given = {name: value for name, value in in_file.items() if name not in overridden} | typed
    return replace(options, **given), given


def given_flags(options: Any, arguments: Sequence[str]) -> dict[str, Any]:
    """tyro does not say whether a value is a default. It takes no abbreviations, so the words can."""
    words = {word.partition("=")[0].replace("_", "-") for word in arguments}
    return {name: value for name, value in vars(options).items() if words & {flag(name), flag(f"no_{name}")}}


def parse(
    options: type[Options], arguments: Sequence[str], *, program: str | None, default: Any = None
) -> Options:
    """Fill a dataclass from flags."""
    registry = ConstructorRegistry()
    registry.primitive_rule(reader_for)
    start = {} if default is None else {"default": default}
    return tyro.cli(options, args=arguments, prog=program, registry=registry, **start)
