"""Where a run stands."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import torch

from torchrl_stm.training.flag_groups import SCORE_WINDOW
from torchrl_stm.training.loop.ranks import Ranks
from torchrl_stm.training.loop.task import Task
from torchrl_stm.training.seeds import Stream, derive_seed
from torchrl_stm.training.settings import Settings
from torchrl_stm.training.store.checkpoints import Checkpoint
from torchrl_stm.training.store.folder import RunFolder

_RECENT_STEPS = 4096


@dataclass
class Run:
    """Where a run is kept and how far it has come. All ranks agree on the latter after each batch."""

    settings: Settings
    folder: RunFolder
    ranks: Ranks
    device: torch.device
    task: Task
    resumed: Checkpoint | None = None
    step: int = 0
    seconds: float = 0.0
    games: int = 0
    recent_scores: deque[float] = field(default_factory=lambda: deque(maxlen=SCORE_WINDOW))
    stop_signal: int = 0
    clock: Callable[[], float] | None = None
    """Gives the seconds that a time limit counts, in place of the wall clock."""
    recent_play: deque[tuple[float, int]] = field(init=False)
    """The points won and the lives, or episodes, that ended in each rank's last batches."""

    def __post_init__(self) -> None:
        self.recent_play = deque(maxlen=-(-_RECENT_STEPS // self.settings.batch_size))
        if self.resumed is not None:
            self.step, self.seconds = self.resumed["step"], self.resumed["seconds"]
            self.games = self.resumed["games"]
            self.recent_scores.extend(self.resumed["recent_scores"])

    @property
    def game_seed(self) -> int:
        """For this rank's env."""
        return derive_seed(self.settings.seed, Stream.GAMES, self.ranks.index)

    @property
    def pruning_seed(self) -> int:
        """For this rank's transform."""
        return derive_seed(self.settings.seed, Stream.PRUNING, self.ranks.index)

    @property
    def score(self) -> float | None:
        return sum(self.recent_scores) / len(self.recent_scores) if self.recent_scores else None

    @property
    def pace(self) -> dict[str, float]:
        """Recent points for each 1,000 steps and each life, which move long before a game ends."""
        points, lives = (sum(column) for column in zip((0, 0), *self.recent_play, strict=True))
        steps = len(self.recent_play) * self.settings.batch_size
        return {"points_per_1k": 1000 * points / max(steps, 1), "points_per_life": points / max(lives, 1)}

    @property
    def steps_a_batch(self) -> int:
        """Over all ranks."""
        return self.settings.batch_size * self.ranks.count

    def batch_passes(self, interval: int) -> bool:
        """Whether the current batch reaches a multiple of `interval` steps."""
        return (self.step + self.steps_a_batch) // interval > self.step // interval

    @property
    def row_is_due(self) -> bool:
        """Whether the current batch gets a row of metrics."""
        total = self.settings.total_steps
        return self.batch_passes(self.settings.log_every) or (total is not None and self.batch_passes(total))

    @property
    def finished(self) -> bool:
        steps, seconds = self.settings.total_steps, self.settings.time_limit
        return (steps is not None and self.step >= steps) or (seconds is not None and self.seconds >= seconds)

    @property
    def remaining(self) -> float:
        """The share of the run that is left: of its steps if they are limited, else of its time."""
        if self.settings.total_steps is not None:
            return 1 - self.step / self.settings.total_steps
        assert self.settings.time_limit is not None
        return 1 - self.seconds / self.settings.time_limit
