"""The figure of a report."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchrl_stm.training.reports.aggregates import human_normalised
from torchrl_stm.training.reports.summary import STATISTICS, Summary

_PANELS_A_ROW = 4


def draw_summary(summary: Summary) -> Figure:
    """With no human scores, each game has a panel of its own scores."""
    figure = Figure(layout="constrained")
    height = _draw_normalised(figure, summary) if summary.pooled else _draw_scores(figure, summary)
    figure.set_size_inches(9, height + 0.25 * len(summary.cells) + 0.6)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    keys = [figure.axes[0].plot([], [], "o", color=f"C{place}")[0] for place in range(len(summary.cells))]
    figure.legend(keys, list(summary.cells), loc="outside lower left", frameon=False, fontsize="small")
    figure.suptitle(f"Protocol: {summary.protocol}", fontsize="medium")
    return figure


def _draw_normalised(figure: Figure, summary: Summary) -> float:
    count = len(summary.cells)
    heights = [0.5 + 0.2 * count, 0.5 + (0.12 + 0.07 * count) * len(summary.pooled)]
    panels = figure.subplot_mosaic([list(STATISTICS), ["games"] * 2], height_ratios=heights)  # type: ignore[arg-type]
    for name in STATISTICS:
        for place, estimates in enumerate(summary.overall.values()):
            value, interval = estimates[name]
            panels[name].plot(interval or [value] * 2, [place] * 2, color=f"C{place}", linewidth=5, alpha=0.4)
            panels[name].plot(value, place, "o", color=f"C{place}")
        panels[name].set(xlabel=f"{name} (band: 95% interval)", yticks=[], ylim=(count - 0.4, -0.6))
    _draw_games(panels["games"], summary)
    return sum(heights) + 1


def _draw_games(axes: Axes, summary: Summary) -> None:
    first = next(iter(summary.cells.values()))
    games = sorted(summary.pooled, key=lambda game: human_normalised(game, first[game].runs).mean())
    for place, cells in enumerate(summary.cells.values()):
        shift = 0.7 * (0.5 - (place + 0.5) / len(summary.cells))
        for row, game in enumerate(games):
            runs = human_normalised(game, cells[game].runs)
            axes.plot(runs, [row + shift] * len(runs), "|", color=f"C{place}")
            axes.plot(runs.mean(), row + shift, "o", color=f"C{place}", markersize=4)
    axes.set_xscale("symlog", linthresh=1)
    axes.xaxis.set_major_formatter("{x:g}")
    for level in 0, 1:
        axes.axvline(level, color="0.6", linewidth=0.8, zorder=0)
    axes.set_yticks(range(len(games)), games)
    axes.grid(axis="y", alpha=0.25)
    axes.set(ylim=(-0.6, len(games) - 0.4), xlabel="score: 0 is random play and 1 is a human (ticks: runs)")


def _draw_scores(figure: Figure, summary: Summary) -> float:
    rows = math.ceil(len(summary.games) / _PANELS_A_ROW)
    for number, game in enumerate(summary.games, 1):
        axes = figure.add_subplot(rows, min(len(summary.games), _PANELS_A_ROW), number)
        for place, cells in enumerate(summary.cells.values()):
            if game in cells:
                runs = cells[game].runs
                axes.plot([place] * len(runs), runs, "_", color=f"C{place}")
                axes.plot(place, runs.mean(), "o", color=f"C{place}")
        axes.set(xticks=[], xlim=(-0.6, len(summary.cells) - 0.4), ylabel="score (ticks: runs)")
        axes.set_title(game, fontsize="small")
    return 2.4 * rows
