"""The flags of the commands other than `train`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from tyro.conf import Positional, Suppress, arg
from tyro.constructors import PrimitiveConstructorSpec

from torchrl_stm.training.flag_groups import FRAMES_OF_A_GAME, MOST_WEIGHT, SCORE_WINDOW, Backend
from torchrl_stm.training.presets import STICKY_TREE, play_on_an_env
from torchrl_stm.training.protocols import CONDITIONS, Protocol, under_protocol
from torchrl_stm.training.ranges import COUNT, DEPTH, FRACTION, HOLD, NON_NEGATIVE, SEED, SIZE, Range
from torchrl_stm.training.readers import ENV_ID, KEYWORDS, parse_path


def _video_from(words: list[str]) -> Path | bool:
    if len(words) > 1:
        raise ValueError("it takes at most one path")
    return parse_path(words[0]) if words else True


_OPTIONAL_PATH = PrimitiveConstructorSpec(
    nargs="*",
    metavar="[PATH]",
    instance_from_str=_video_from,
    is_instance=lambda _: True,
    str_from_instance=lambda value: [str(value or "no video")],
)


@dataclass(frozen=True, kw_only=True)
class _OfGames:
    config: Annotated[Path | None, arg(metavar="FILE")] = None
    """Flags in a TOML file. Those on the command line override it."""
    protocol: Protocol | None = None
    """The conditions of play in Atari, which the next three override. A run has its own by default."""
    repeat_action_probability: Annotated[float | None, FRACTION] = None
    """Sticky actions. The tree assumes that there are none."""
    max_num_frames_per_episode: Annotated[int | None, SIZE] = None
    """Cut a game off after this many frames."""
    frame_skip: Annotated[int | None, Range(1, FRAMES_OF_A_GAME)] = None
    """Frames in an agent step."""

    def chosen_conditions(self) -> dict[str, Any]:
        values = {name: getattr(self, name, None) for name in ("protocol", *CONDITIONS)}
        return under_protocol({name: value for name, value in values.items() if value is not None})


@dataclass(frozen=True)
class EvalOptions(_OfGames):
    """Play whole games with a trained policy, and report their unclipped scores."""

    run: Annotated[Positional[Path], arg(metavar="DIR")]
    """A run folder, for its newest checkpoint, or a checkpoint file."""
    episodes: Annotated[int, COUNT] = 50
    """Whole games to play."""
    seed: Annotated[int, SEED] = 0
    """Seeds the games and the actions, apart from any training seed."""
    depth: Annotated[int | None, DEPTH] = None
    """Look this far ahead, not as far as in training. At 0 the network plays alone."""
    hold: Annotated[int | None, HOLD] = field(default=None, kw_only=True)
    """Hold each action for this many steps. By default as in training; for a PPO run with --depth, 1."""
    max_width: Annotated[int | None, COUNT] = None
    """Prune to this width, not to that of training. 'none' never prunes."""
    beta: Annotated[float | None, Range(0, MOST_WEIGHT, above=True)] = field(default=None, kw_only=True)
    """The inverse temperature, in the place of the run's own or learned one."""
    greedy: bool = False
    """Take the likeliest action, not a sample."""
    emulator: Literal["torchrl-stm", "ale-py"] = "torchrl-stm"
    """What runs the real game. Trees always come from this package's emulator."""
    num_envs: Annotated[int, COUNT] = 8
    """Games played at once."""
    video: Annotated[Path | bool, _OPTIONAL_PATH] = False
    """Write the first game beside the action probabilities, to this MP4 file or to DIR/eval.mp4."""
    json: bool = False
    """Print the result as JSON."""
    device: str = "auto"
    """Where the network runs: cpu, cuda, cuda:N or auto."""
    backend: Backend = "auto"
    """The emulator's build."""
    progress: bool = True
    """Show a progress bar, with the frames and the score of the longest game that is on."""
    never_prunes: Suppress[bool] = field(default=False, kw_only=True)
    """`--max-width none`, since a `max_width` of `None` is that of training."""


@dataclass(frozen=True, kw_only=True)
class PlayOptions(_OfGames):
    """Play whole games by a rolling tree, with no network and no training, and report their scores.

    `--help` shows the values for Atari. With `--env`, `--max-width` is 32 and `--gamma` is 0.99.
    For continuous actions, `--candidates` is 4, and `--switch`, `--persist` and `--novelty` are 0.

    With sticky actions, `--depth` is 28, `--hold` is 2, `--max-width` is 24 and `--budget` is 4.
    """

    game: str = "Breakout"
    """The game, as in KungFuMaster, kung_fu_master or ALE/KungFuMaster-v5. A suffix implies no settings."""
    env: Annotated[str | None, ENV_ID] = None
    """A Gymnasium env in the place of a game: its id, or module:ID for one that the module registers."""
    env_kwargs: Annotated[dict[str, Any], KEYWORDS] = field(default_factory=dict, hash=False)
    """Its keyword arguments, as in is_slippery=false max_episode_steps=500."""
    max_width: Annotated[int, COUNT] = 72
    """The paths that the tree keeps. More take longer and score higher."""
    candidates: Annotated[int | None, Range(1, 4096)] = None
    """For continuous actions: how many are drawn wherever a path chooses."""
    episodes: Annotated[int, COUNT] = 1
    """Whole games to play."""
    seed: Annotated[int, SEED] = 0
    """Seeds the games and the tree's draws."""
    depth: Annotated[int, COUNT] = 96
    """How many steps the tree looks ahead. A multiple of --hold."""
    hold: Annotated[int, COUNT] = 4
    """The steps of a stretch. After each, the tree draws the paths that go on."""
    switch: Annotated[float, FRACTION] = 0.25
    """The mean chance that a path takes a new action at a step inside a stretch."""
    persist: Annotated[float, FRACTION] = 0.85
    """The chance that a path goes into its next stretch as it was."""
    weigh: Literal["score", "rank"] = "rank"
    """Whether the draw favours a path by its points, or by its rank among the others."""
    beta: Annotated[float, NON_NEGATIVE] = 2.0
    """How strongly it does so."""
    novelty: Annotated[float, NON_NEGATIVE] = 0.4
    """How strongly it favours states that have lately been rare."""
    budget: Annotated[float, Range(1)] = 1.25
    """The tree may spend this times --max-width simulator steps for each step played."""
    gamma: Annotated[float, Range(0, 1, above=True)] = 1.0
    """The discount factor."""
    emulator: Literal["torchrl-stm", "ale-py"] = "torchrl-stm"
    """What runs the real game. Trees always come from this package's emulator."""
    num_envs: Annotated[int, Range(1, 4096)] = 1
    """Games played at once. A GPU needs several to be busy."""
    video: Annotated[Path | bool, _OPTIONAL_PATH] = False
    """Write the first game beside the action probabilities, to this MP4 file or to GAME.mp4."""
    json: bool = False
    """Print the result as JSON."""
    device: str = "auto"
    """Where the tree grows: cpu, cuda, cuda:N or auto."""
    backend: Backend = "auto"
    """The emulator's build."""
    progress: bool = True
    """Show a progress bar, with the frames and the score of the longest game that is on."""

    def changed_defaults(self, *, is_continuous: bool) -> dict[str, Any]:
        """Those that differ, for this env or these conditions, from the ones that `--help` shows."""
        if self.env is not None:
            return play_on_an_env(is_continuous)
        return STICKY_TREE if self.chosen_conditions().get("repeat_action_probability") else {}


@dataclass(frozen=True)
class PlotOptions:
    """Plot score against steps and time, with bands over seeds, and score and variance against depth."""

    runs: Annotated[Positional[tuple[Path, ...]], arg(metavar="DIR [DIR ...]")]
    """Run folders, or folders with runs below them."""
    out: Path = Path("plot.png")
    """The picture to write: .png, .pdf or .svg."""


@dataclass(frozen=True)
class ReportOptions:
    """Tabulate scores by game, with their human-normalised median and interquartile mean."""

    runs: Annotated[Positional[tuple[Path, ...]], arg(metavar="PATH [PATH ...]")]
    """Run folders, files of `eval --json` or `play --json`, or folders with either below them."""
    out: Path = Path("report")
    """The name of the three files to write, before .md, .csv and .png."""
    last_games: Annotated[int, COUNT] = SCORE_WINDOW
    """A run folder's score is the mean of this many of its last games."""


@dataclass(frozen=True)
class DoctorOptions:
    """Print the versions, the backend chosen and why, and the emulator's self-check, for a bug report."""

    game: str = "Breakout"
    """The game to check."""
    device: str = "auto"
    """As for train."""
    backend: Backend = "auto"
    """As for train."""
    benchmark: bool = False
    """Also time and check each kernel and a rolling tree on the GPU, beside the CPU. It takes minutes."""
