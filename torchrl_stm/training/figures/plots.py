"""Figures that compare runs."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from torchrl_stm.training.errors import UsageError, tell
from torchrl_stm.training.experiments import choices
from torchrl_stm.training.flag_groups import SCORE_WINDOW
from torchrl_stm.training.settings import Settings
from torchrl_stm.training.store.folder import RunFolder, find_runs

FINAL_SHARE = 0.2
"""A run's final score and variance are means over this last share of its steps, as in the paper."""


@dataclass(frozen=True)
class History:
    """What one run logged, column by column."""

    task: str
    settings: Settings
    games: dict[str, np.ndarray]
    metrics: dict[str, np.ndarray]

    @classmethod
    def read(cls, folder: RunFolder) -> "History":
        settings = folder.read_settings()
        columns = []
        for table in (folder.games, folder.metrics):
            rows = sorted(table.rows(), key=lambda row: row["step"])
            columns.append({name: np.array([row[name] for row in rows], float) for name in table.columns})
        return cls(folder.task_name(), settings, *columns)

    def running_score(self) -> np.ndarray:
        """After each game, the mean of the most recent ones."""
        scores, window = self.games["score"], np.ones(SCORE_WINDOW)
        return (np.convolve(scores, window) / np.convolve(np.ones_like(scores), window))[: len(scores)]

    def final(self, name: str) -> float:
        """The mean over the end of the run; the last value if none falls there; NaN if there is none."""
        table = self.games if name == "score" else self.metrics
        if name not in table:  # Its learner does not log that.
            return np.nan
        known = ~np.isnan(table[name])
        steps, values = table["step"][known], table[name][known]
        if not len(values):
            return np.nan
        end = max(self.games["step"].max(initial=0), self.metrics["step"].max(initial=0))
        return float(values[steps >= min((1 - FINAL_SHARE) * end, steps[-1])].mean())


def plot_runs(paths: Sequence[Path]) -> Figure:
    """One row for each game: score against steps and time and, given several depths, against depth.

    Runs that differ only in their seed share a line, in a band of one standard deviation.
    """
    games = defaultdict(list)
    for folder in find_runs(paths):
        history = History.read(folder)
        if len(history.games["score"]):
            games[history.task].append(history)
        else:
            tell(f"warning: {folder.path} has not finished a game yet, so it is left out")
    if not games:
        raise UsageError("nothing to plot: no run has finished a game")
    return _draw(games)


def plot_learning_curve(folder: RunFolder) -> Figure:
    """The figure that a run leaves in its folder, even before its first game has ended."""
    history = History.read(folder)
    return _draw({history.task: [history]})


def _draw(games: dict[str, list[History]]) -> Figure:
    by_depth = any(len({run.settings.depth for run in runs}) > 1 for runs in games.values())
    columns = 5 if by_depth else 2
    figure = Figure(figsize=(4.2 * columns, 3.6 * len(games)), layout="constrained")
    grid = figure.subplots(len(games), columns, squeeze=False)
    for row, (game, runs) in zip(grid, sorted(games.items()), strict=True):
        for axes, clock in zip(row, ("step", "seconds"), strict=False):
            _draw_curves(axes, runs, clock)
        if by_depth:
            for axes, name in zip(row[2:], _DEPTH_LABELS, strict=True):
                _draw_against_depth(axes, runs, name)
        for axes in row:
            axes.set_title(game)
            axes.grid(alpha=0.25)
    return figure


def _draw_curves(axes: Axes, runs: list[History], clock: str) -> None:
    longest = max(run.games["seconds"].max(initial=0) for run in runs)
    unit, size = ("hours", 3600) if longest > 7200 else ("minutes", 60) if longest > 120 else ("seconds", 1)
    scale = size if clock == "seconds" else 1
    axes.set_xlabel(f"training time ({unit})" if clock == "seconds" else "agent steps")
    axes.set_ylabel(f"score, mean of the last {SCORE_WINDOW} games")
    if clock == "step":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    if not len(runs[0].games["score"]):
        axes.text(0.5, 0.5, "no game has ended yet", ha="center", transform=axes.transAxes)
        return
    if len(runs) == 1:
        axes.plot(runs[0].games[clock] / scale, runs[0].games["score"], ".", color="0.75", label="games")
    for label, seeds in _group(runs).items():
        times = [run.games[clock] / scale for run in seeds]
        scores = [run.running_score() for run in seeds]
        # The mean stops with the shortest run, since it would jump wherever a seed dropped out.
        end = min(t[-1] for t in times)
        grid = np.unique(np.linspace(min(end, max(t[0] for t in times)), end, 400))
        curves = np.array([np.interp(grid, t, score) for t, score in zip(times, scores, strict=True)])
        mean, spread = curves.mean(0), curves.std(0)
        name = f"{label} ({len(seeds)} seeds)" if len(seeds) > 1 else label
        (line,) = axes.plot(grid, mean, marker="o" if len(grid) == 1 else None, label=name)
        axes.fill_between(grid, mean - spread, mean + spread, color=line.get_color(), alpha=0.2, linewidth=0)
        for t, score in zip(times, scores, strict=True):
            axes.plot(t[t > end], score[t > end], color=line.get_color(), linewidth=0.6)
    if clock == "step":
        axes.legend(fontsize="small")


_DEPTH_LABELS = {
    "score": "final score",
    "gradient_variance": "final gradient variance",
    "gradient_signal_to_noise": "final |mean|² / variance",
}


def _draw_against_depth(axes: Axes, runs: list[History], name: str) -> None:
    # Depth 0 takes other defaults than a tree does, so it is a line of its own, as in the paper.
    for baseline in (False, True):
        chosen = [run for run in runs if (run.settings.depth == 0) == baseline]
        for label, family in _group(chosen, ignore="depth").items():
            depths = sorted({run.settings.depth for run in family})
            finals = [np.array([r.final(name) for r in family if r.settings.depth == d]) for d in depths]
            means = [values.mean() for values in finals]
            label = ", ".join(filter(None, ["PPO" if baseline else "SoftTreeMax", label]))
            (line,) = axes.plot(depths, means, "o-", label=label)
            for depth, values in zip(depths, finals, strict=True):
                axes.plot([depth] * len(values), values, "_", color=line.get_color())
            if baseline and not np.isnan(means[0]):
                axes.axhline(means[0], color=line.get_color(), linestyle="--")
    if name == "gradient_variance" and any(run.final(name) > 0 for run in runs):
        axes.set_yscale("log")
    axes.set(xlabel="depth", ylabel=_DEPTH_LABELS[name])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if name == "score":
        axes.legend(fontsize="small")


def _group(runs: list[History], ignore: str = "") -> dict[str, list[History]]:
    """Runs by experiment, labelled with the depth and with whatever else sets them apart."""
    chosen = [choices(run.settings) for run in runs]
    groups = defaultdict(list)
    for run, own in sorted(zip(runs, chosen, strict=True), key=lambda pair: pair[0].settings.depth):
        words = [] if ignore == "depth" else [f"depth {run.settings.depth}"]
        words += [f"{k.replace('_', '-')} {v}" for k, v in own.items() if any(c.get(k) != v for c in chosen)]
        groups[", ".join(words)].append(run)
    return groups
