"""Every setting of a training run, and the checks of those that depend on each other."""

import dataclasses
import json
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchrl_stm.atari.game.names import resolve_game
from torchrl_stm.training import flag_groups as groups
from torchrl_stm.training.errors import UsageError
from torchrl_stm.training.presets import ALIASES, FLAGS_OF_ONE_LEARNER, preset_named
from torchrl_stm.training.protocols import CONDITIONS, protocol_name, under_protocol
from torchrl_stm.training.quirks import WHEN_NOT_SAVED, starting_values
from torchrl_stm.training.ranges import check_fields, flag
from torchrl_stm.training.readers import parse_path

_SEQUENCES, _SEQUENCE_LENGTH = 4, 16  # of one replayed batch


@dataclass(frozen=True, kw_only=True)
class Settings(
    groups.OutputFlags,
    groups.HardwareFlags,
    groups.EnvFlags,
    groups.GameFlags,
    groups.NetworkFlags,
    groups.PPOFlags,
    groups.LearningFlags,
    groups.RollingFlags,
    groups.TreeFlags,
    groups.RunFlags,
):
    """The flags of `torchrl-stm train`.

    The fields' own defaults are those of `--preset on-policy`; `from_preset` gives the others.
    """

    def __post_init__(self) -> None:
        for name in "out", "resume":
            if isinstance(path := getattr(self, name), str | os.PathLike) and not isinstance(path, Path):
                try:
                    object.__setattr__(self, name, parse_path(os.fsdecode(path)))
                except ValueError as error:
                    raise UsageError(f"{flag(name)}: {error}") from None

    @classmethod
    def from_preset(cls, preset: str = "default", **changes: Any) -> "Settings":
        """The settings that these flags give on the command line, checked."""
        return with_preset(preset, changes)

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> "Settings":
        """The inverse of `saved`, checked."""
        if unknown := saved.keys() - cls().saved().keys():
            raise UsageError(f"unknown settings {', '.join(sorted(unknown))}; is torchrl-stm out of date?")
        return cls(**WHEN_NOT_SAVED | saved).checked()

    def saved(self) -> dict[str, Any]:
        """What a run folder records: everything but where it is."""
        return {k: v for k, v in dataclasses.asdict(self).items() if k not in ("out", "overwrite", "resume")}

    @property
    def rolls(self) -> bool:
        """Whether the tree is a rolling one, which does not learn by PPO."""
        return preset_named(self.preset).learner == "rolling"

    @property
    def protocol(self) -> str:
        """Names the conditions of play. Scores can be pooled only if it is the same."""
        return "gymnasium" if self.env else protocol_name(self.conditions())

    def conditions(self) -> dict[str, Any]:
        return (
            {"env_kwargs": self.env_kwargs}
            if self.env
            else {name: getattr(self, name) for name in CONDITIONS}
        )

    @property
    def batch_size(self) -> int:
        """The steps that one rank collects between updates."""
        return self.num_envs * self.rollout_steps

    @property
    def sequence_length(self) -> int:
        """Of the replayed sequences."""
        return min(_SEQUENCE_LENGTH, self.rollout_steps)

    @property
    def replay_batch_size(self) -> int:
        return _SEQUENCES * self.sequence_length

    @property
    def replay_updates(self) -> int:
        """The critic's updates after each batch."""
        return math.ceil(self.replay_ratio * self.batch_size / self.replay_batch_size)

    @property
    def has_root_net(self) -> bool:
        """Whether the root's logits come from another head than the leaves' scores."""
        return self.leaf_score == "value" and self.root_mix > 0

    @property
    def trains_head(self) -> bool:
        """Whether the policy gradient reaches nothing in the tree's logits."""
        return self.has_root_net and not self.learn_beta

    def network_options(self) -> dict[str, Any]:
        """The keyword arguments of `AtariNetwork`, once `precision` is resolved."""
        return {
            "critic_guided": self.leaf_score == "critic",
            "value_only": self.leaf_score == "value",
            "bfloat16": self.precision == "bfloat16",
            **{name: getattr(self, name) for name in ("channels", "hidden_size", "layer_norm")},
        }

    def game_options(self) -> dict[str, Any]:
        """The keyword arguments of `AtariEnv` that set the rules of play."""
        return {name: getattr(self, name) for name in _GAME_OPTIONS}

    def checked(self) -> "Settings":
        """These settings with canonical names; raises `UsageError` for the first bad one."""
        check_fields(self)
        if self.total_steps is None and self.time_limit is None:
            raise UsageError("give --total-steps or --time-limit, or the run would never end")
        self._check_rolling() if self.rolls else self._check_ppo()
        preset = preset_named(self.preset)
        start = Settings(**preset.values)
        self._check_game() if self.env is None else self._check_env(start)
        for learner, names in FLAGS_OF_ONE_LEARNER.items():
            for name in names if learner != preset.learner else ():
                if getattr(self, name) != getattr(start, name):
                    raise UsageError(
                        f"{flag(name)} is for {learner} runs, so --preset {self.preset} would ignore it"
                    )
        return dataclasses.replace(
            self, game=canonical_game(self.game), preset=ALIASES.get(self.preset, self.preset)
        )

    def _check_game(self) -> None:
        for name in "env_kwargs", "candidates":
            if getattr(self, name):
                raise UsageError(f"{flag(name)} is for a Gymnasium env, so it needs --env")

    def _check_env(self, start: "Settings") -> None:
        unused: dict[str, tuple[Any, ...]] = {
            name: (getattr(start, name), getattr(Settings, name)) for name in _ATARI_SETTINGS
        }
        unused["precision"] += ("float32",)  # What "auto" becomes in a checkpoint.
        refuse_atari_flags(name for name, values in unused.items() if getattr(self, name) not in values)
        try:
            json.dumps(self.env_kwargs)
        except (TypeError, ValueError) as error:
            raise UsageError(f"--env-kwargs must be values that a JSON file can hold: {error}") from None
        if self.candidates and not self.rolls:
            if self.root_mix:
                raise UsageError("--root-mix is for discrete actions: no network knows a tree's candidates")
            if self.depth == 0 and (self.replay_ratio or self.critic == "tree" or self.learn_beta):
                raise UsageError(
                    "with continuous actions --depth 0 has no tree, so leave out --replay-ratio, "
                    "--critic tree and --learn-beta"
                )

    def _check_rolling(self) -> None:
        if self.depth == 0:
            raise UsageError(
                "--preset rolling learns from its tree, so it needs a --depth above 0; see --preset ppo"
            )
        if self.replay_ratio == 0:
            raise UsageError("--preset rolling learns by replay alone, so it needs a --replay-ratio above 0")
        if self.explore == 1 and self.critic_coeff == 0:
            raise UsageError(
                "with --explore 1 and --critic-coeff 0 nothing would learn; see `torchrl-stm play`"
            )

    def _check_ppo(self) -> None:
        if self.batch_size % self.minibatch_size:
            raise UsageError(
                f"--minibatch-size {self.minibatch_size} must divide the batch of {self.batch_size} steps, "
                "which is --num-envs times --rollout-steps"
            )
        if self.variance_samples == 1:
            raise UsageError("--variance-samples must be 0 or at least 2")
        for name in ("probability_floor", "root_mix"):
            if getattr(self, name) == 1:
                raise UsageError(f"{flag(name)} must be below 1, or the tree would have no say")
        if self.depth == 0 and self.leaf_score == "value":
            raise UsageError("--leaf-score value gives all actions one score, so it needs a --depth above 0")
        if self.epochs == 0 and self.replay_ratio == 0:
            raise UsageError("with --epochs 0 and --replay-ratio 0 nothing would learn")
        if self.leaf_score != "plain" and self.replay_ratio == 0 and self.critic_coeff == 0 and self.hold > 1:
            raise UsageError(
                "with --replay-ratio 0 the critic learns from PPO alone, so give --critic-coeff 1"
            )
        if self.replay_ratio and self.prune_by == "network" and self.max_width and self.depth > self.hold:
            raise UsageError(
                "a resume could not grow trees again that an earlier network pruned; with --replay-ratio, "
                "give --prune-by reward or --max-width none"
            )

    def check_continues(self, started: "Settings") -> None:
        """Refuse settings that would turn a resumed run into another experiment."""
        for name, old in started.saved().items():
            if name not in CHANGEABLE_ON_RESUME and getattr(self, name) != old:
                raise UsageError(
                    f"{flag(name)} cannot change on resume: the run has {old}, not {getattr(self, name)}"
                )


_GAME_OPTIONS = (
    *("frame_skip", "noop_max", "use_fire_reset", "episodic_life", "reward_clipping"),
    *("repeat_action_probability", "full_action_space", "max_num_frames_per_episode", "terminal_reward"),
)
_ATARI_SETTINGS = ("game", *_GAME_OPTIONS, "subtract_background", "backend", "precision")
ATARI_FLAGS = (*_ATARI_SETTINGS, "protocol", "emulator")
"""Of every command."""
CHANGEABLE_ON_RESUME = (
    *("total_steps", "time_limit", "device", "backend", "precision", "threads"),
    *("checkpoint_every", "keep_checkpoints", "log_every", "variance_samples", "logger", "progress"),
)


def with_preset(preset: str, given: dict[str, Any], *, held: bool = True) -> Settings:
    """The checked settings of a preset and the flags that were given."""
    if given.get("env") is not None:
        refuse_atari_flags(name for name in given if name in ATARI_FLAGS)
    given = under_protocol(given)
    check_fields(Settings(**given))  # First, so that the error names a flag that was given.
    lifted: dict[str, Any] = {} if given.get("time_limit") is None else {"total_steps": None}
    return Settings(**starting_values(preset, given, held=held) | lifted | given).checked()


def refuse_atari_flags(names: Iterable[str]) -> None:
    for name in names:
        raise UsageError(f"{flag(name)} is for Atari games, so --env would ignore it")


def canonical_game(text: str) -> str:
    try:
        return resolve_game(text)
    except ValueError as error:
        raise UsageError(f"--game: {error}") from None
