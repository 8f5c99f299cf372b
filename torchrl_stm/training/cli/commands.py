"""The `torchrl-stm` command. Each subcommand checks its flags before it imports anything slow."""

import dataclasses
import difflib
import json
import sys
from collections.abc import Sequence
from typing import Any

from torchrl_stm.training.cli.arguments import parse, parse_games, parse_settings
from torchrl_stm.training.env_ids import has_continuous_actions
from torchrl_stm.training.errors import UsageError, short_errors
from torchrl_stm.training.idle_flags import warn_of_idle_flags
from torchrl_stm.training.options import DoctorOptions, EvalOptions, PlayOptions, PlotOptions, ReportOptions
from torchrl_stm.training.ranges import check_fields
from torchrl_stm.training.settings import ATARI_FLAGS, canonical_game, refuse_atari_flags
from torchrl_stm.training.store.versions import versions

PROGRAM = "torchrl-stm"


def _train(arguments: Sequence[str]) -> None:
    """train on an Atari game or a Gymnasium env, or resume a run"""
    settings = parse_settings(arguments, program=f"{PROGRAM} train", held=True)
    from torchrl_stm.training.assembly.trainer import train

    train(settings)


def _eval(arguments: Sequence[str]) -> None:
    """play whole games with a trained policy"""
    options, given = parse_games(EvalOptions, arguments, f"{PROGRAM} eval")
    check_fields(options, skip=("run", "video"))
    if options.max_width is None and "max_width" in given:
        options = dataclasses.replace(options, never_prunes=True)
    from torchrl_stm.training.assembly.evaluation import evaluate

    result = evaluate(options)
    _print_games(result, f"after {result['step']:,} steps", as_json=options.json)


def parse_play(arguments: Sequence[str]) -> PlayOptions:
    """Flags that were not given take the values that suit the env."""
    options, given = parse_games(PlayOptions, arguments, f"{PROGRAM} play")
    check_fields(options, skip=("video",))
    canonical_game(options.game)
    if options.env is not None:
        refuse_atari_flags(name for name in given if name in ATARI_FLAGS)
    is_continuous = options.env is not None and has_continuous_actions(options.env, options.env_kwargs)
    options = dataclasses.replace(options, **options.changed_defaults(is_continuous=is_continuous) | given)
    warn_of_idle_flags(options, given)
    return options


def _play(arguments: Sequence[str]) -> None:
    """play whole games by a rolling tree, with no training"""
    options = parse_play(arguments)
    from torchrl_stm.training.assembly.playing import play

    _print_games(play(options), "with no network", as_json=options.json)


def _print_games(result: dict[str, Any], policy: str, *, as_json: bool) -> None:
    if as_json:
        print(json.dumps(result))
        return
    interval = " (95% interval {:.1f} to {:.1f})".format(*result["interval"]) if result["interval"] else ""
    print(
        f"{result['game']} {policy}, depth {result['depth']}, on {result['emulator']}: "
        f"mean {result['mean']:.1f}{interval} over {result['episodes']} game(s), "
        f"at {result['simulator_steps_per_step']:.0f} simulator steps a step"
    )
    if result["emulator"] == "gymnasium":
        print(f"The env truncated {result['capped']} of them.")
    else:
        print(f"Protocol: {result['protocol']}. The cap on a game's length ended {result['capped']} of them.")
    if result["video"]:
        print(f"Wrote {result['video']}")


def _plot(arguments: Sequence[str]) -> None:
    """compare runs over steps, time and depth"""
    options = parse(PlotOptions, arguments, program=f"{PROGRAM} plot")
    if not options.runs:
        raise UsageError("give at least one run folder")
    if options.out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise UsageError(f"--out must name a .png, .pdf or .svg file, got {options.out}")
    from torchrl_stm.training.figures.plots import plot_runs

    figure = plot_runs(options.runs)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out, dpi=120)
    print(f"Wrote {options.out}")


def _report(arguments: Sequence[str]) -> None:
    """tabulate scores, with human-normalised statistics"""
    options = parse(ReportOptions, arguments, program=f"{PROGRAM} report")
    check_fields(options, skip=("runs",))
    if not options.runs:
        raise UsageError("give at least one run folder or result")
    from torchrl_stm.training.reports.writing import write_report

    print(write_report(options))


def _doctor(arguments: Sequence[str]) -> None:
    """report versions, the backend and the emulator's self-check"""
    options = parse(DoctorOptions, arguments, program=f"{PROGRAM} doctor")
    from torchrl_stm.training.atari.doctor import diagnose

    if not diagnose(options):
        sys.exit(1)


_COMMANDS = {
    "train": _train,
    "eval": _eval,
    "play": _play,
    "plot": _plot,
    "report": _report,
    "doctor": _doctor,
}


def main(arguments: Sequence[str] | None = None) -> None:
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    with short_errors():
        if name in _COMMANDS:
            _COMMANDS[name](rest)
        elif name == "--version":
            print(PROGRAM, versions()[PROGRAM])
        elif name in ("-h", "--help", "help"):
            print(f"usage: {PROGRAM} COMMAND [--help | FLAGS]\n")
            for command, function in _COMMANDS.items():
                print(f"  {command:<8}{function.__doc__}")
        else:
            near = difflib.get_close_matches(name.lower(), _COMMANDS, n=1)
            advice = f"did you mean {near[0]}?" if near else f"choose from {', '.join(_COMMANDS)}"
            raise UsageError(f"{name!r} is not a command; {advice}")
