"""What a run tells about itself: its tables, its dashboard and its progress bar."""

import sys
from collections.abc import Sequence

from tqdm import tqdm

from torchrl_stm.training.loop.progress import Run
from torchrl_stm.training.store.loggers import open_dashboard
from torchrl_stm.training.store.tables import Row


class Reporter:
    """The leading rank's output."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._dashboard = open_dashboard(run.settings, run.folder, run.step)
        self._last_row = (run.step, run.seconds)
        self._bar = tqdm(
            total=run.settings.total_steps,
            initial=run.step,
            unit=" steps",
            disable=not run.settings.progress,
            dynamic_ncols=True,
            # A log file would otherwise grow by a line every batch, for a week.
            mininterval=0.1 if sys.stderr.isatty() else 10,
            smoothing=0.1,
        )

    def add_games(self, games: Sequence[tuple[int, float]]) -> None:
        """Record the step and score of each game that ended in the last batch."""
        run = self.run
        run.folder.games.append(
            {"step": step, "seconds": run.seconds, "score": score} for step, score in games
        )
        if self._bar.total:
            self._bar.total = max(self._bar.total, run.step)
        shown = {name: f"{value:.1f}" for name, value in run.pace.items()}
        self._bar.set_postfix(
            {"score": "-" if run.score is None else f"{run.score:.1f}", **shown}, refresh=False
        )
        self._bar.update(run.step - self._bar.n)

    def add_row(self, by_rank: Sequence[dict[str, float]]) -> None:
        """Record the ranks' mean of each metric."""
        run, (step, seconds) = self.run, self._last_row
        means = {name: sum(metrics[name] for metrics in by_rank) / len(by_rank) for name in by_rank[0]}
        progress = {"step": run.step, "seconds": run.seconds, "games": run.games, "score": run.score}
        speed = {"steps_per_second": (run.step - step) / (run.seconds - seconds)}
        row: Row = {name: (means | progress | speed).get(name) for name in run.folder.metrics.columns}
        run.folder.metrics.append([row])
        self._dashboard.log(run.step, row)
        self._last_row = (run.step, run.seconds)

    def close(self) -> None:
        self._bar.close()
        self._dashboard.close()
