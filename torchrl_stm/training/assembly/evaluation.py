"""`torchrl-stm eval`: a checkpoint's scores, and their interval."""

import dataclasses
import math
import statistics
from functools import partial
from pathlib import Path
from typing import Any

from scipy.special import stdtrit

from torchrl_stm.actor import SoftTreeMaxActor
from torchrl_stm.training.assembly.agent import load_changed_agent, play_agent
from torchrl_stm.training.errors import UsageError, tell
from torchrl_stm.training.experiments import training_name
from torchrl_stm.training.idle_flags import warn_of_idle_flags
from torchrl_stm.training.loop.compiling import announce_compiling
from torchrl_stm.training.loop.games import Played
from torchrl_stm.training.options import EvalOptions
from torchrl_stm.training.protocols import as_flags
from torchrl_stm.training.settings import ATARI_FLAGS, Settings, refuse_atari_flags


def evaluate(options: EvalOptions) -> dict[str, Any]:
    """What `torchrl-stm eval --json` prints."""
    video = video_path(
        options.video, (options.run if options.run.is_dir() else options.run.parent) / "eval.mp4"
    )
    agent, trained = load_changed_agent(options.run, options.device, True, partial(_with_options, options))
    settings = agent.settings
    if options.beta and isinstance(agent.actor, SoftTreeMaxActor):
        learned = agent.actor.logits_module.log_beta
        if learned is not None:
            learned.data.fill_(math.log(options.beta))
    with announce_compiling():
        played = play_agent(
            agent,
            emulator=options.emulator,
            episodes=options.episodes,
            num_envs=min(options.num_envs, options.episodes),
            seed=options.seed,
            greedy=options.greedy,
            video=video,
            progress=options.progress,
        )
    return {
        "game": settings.env or settings.game,
        "step": agent.step,
        "depth": settings.depth,
        "hold": settings.hold,
        "max_width": settings.max_width,
        "beta": settings.beta if settings.rolls else float(agent.actor.beta),
        "budget": settings.budget if settings.rolls else None,
        "emulator": "gymnasium" if settings.env else options.emulator,
        "greedy": options.greedy,
        "seed": options.seed,
        "training_seed": trained.seed,
        "agent": _agent_name(options, trained, settings),
    } | summary(played, settings, video)


def _agent_name(options: EvalOptions, trained: Settings, played: Settings) -> str:
    names = "depth", "hold", "max_width"
    changes = {name: value for name in names if (value := getattr(played, name)) != getattr(trained, name)}
    changes |= {name: value for name in ("beta", "greedy") if (value := getattr(options, name))}
    elsewhere = [] if trained.protocol == played.protocol else ["--protocol", trained.protocol]
    return " ".join([f"{' '.join([training_name(trained), *elsewhere])}; eval", *as_flags(changes)])


def summary(played: Played, settings: Settings, video: Path | None) -> dict[str, Any]:
    return {
        "protocol": settings.protocol,
        "conditions": settings.conditions(),
        "episodes": len(played.scores),
        "mean": statistics.fmean(played.scores),
        "interval": confidence_interval(played.scores),
        "scores": played.scores,
        "capped": played.capped,
        "simulator_steps_per_step": played.simulator_steps_per_step,
        "video": str(video) if video else None,
    }


def confidence_interval(scores: list[float]) -> tuple[float, float] | None:
    """Student's 95% interval of the mean; None for a single score."""
    if len(scores) < 2:
        return None
    quantile = float(stdtrit(len(scores) - 1, 0.975))
    mean, margin = statistics.fmean(scores), quantile * statistics.stdev(scores) / math.sqrt(len(scores))
    return mean - margin, mean + margin


def video_path(given: Path | bool, default: Path) -> Path | None:
    if isinstance(given, bool):
        return default if given else None
    if given.suffix.lower() != ".mp4" or given.is_dir():
        raise UsageError(f"--video must name an .mp4 file, got {given}")
    return given


def _with_options(options: EvalOptions, trained: Settings) -> Settings:
    if trained.env is not None:
        changed = (name for name, value in vars(options).items() if value != getattr(EvalOptions, name, None))
        refuse_atari_flags(name for name in changed if name in ATARI_FLAGS)
    conditions = options.chosen_conditions()
    if conditions.pop("full_action_space", trained.full_action_space) != trained.full_action_space:
        tell("warning: the network keeps the actions that it was trained with, which are not the protocol's")
    settings = dataclasses.replace(
        trained,
        depth=trained.depth if options.depth is None else options.depth,
        hold=options.hold or (trained.hold if options.depth is None or trained.rolls else 1),
        max_width=None if options.never_prunes else options.max_width or trained.max_width,
        beta=options.beta or trained.beta,
        backend=options.backend,
        **conditions,
    )
    if options.beta and settings.depth == 0 and (trained.rolls or trained.candidates):
        tell("warning: --beta has no effect, because --depth 0 grows no tree")
    warn_of_idle_flags(settings, [name for name in ("hold", "max_width") if getattr(options, name)])
    if settings.depth == 0 and trained.leaf_score == "value" and not trained.candidates:
        # A root's value is the same for all actions, which leaves the root's own logits to decide.
        tell("warning: at depth 0 this network plays by its root logits alone, so expect it to play badly")
    elif (settings.depth == 0) != (trained.depth == 0) and not (trained.rolls or trained.candidates):
        tell(
            f"warning: this network was trained at depth {trained.depth}. Depth 0 compares a state's action "
            "scores and a tree compares their means, so expect it to play badly"
        )
    return settings
