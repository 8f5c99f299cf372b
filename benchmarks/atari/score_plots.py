"""Draws scores: a dot for each game that was played, and a line or a bar for the means."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

DARK, LIGHT = "#1f4e79", "#9cc3e6"

Scores = Mapping[float, Sequence[float]]
"""Those of single games, by their place on the x axis."""


def scores_in(row: dict[str, str]) -> list[float]:
    """A row of a run lists its games. One of play.py is a single game."""
    return [float(score) for score in row.get("scores", row["score"]).split()]


def draw_scores(axes: Axes, scores: Scores) -> None:
    for place, own in scores.items():
        axes.plot([place] * len(own), own, ".", color=LIGHT)
    axes.plot(list(scores), [fmean(own) for own in scores.values()], "o-", color=DARK)


def draw_games(games: Mapping[str, Scores], *, inches_a_game: float, **options: object) -> Figure:
    """Side by side. `options` are those of `Axes.set`."""
    figure = Figure(figsize=(inches_a_game * len(games), 2.9), layout="constrained")
    (panels,) = figure.subplots(1, len(games), squeeze=False)
    for axes, (game, scores) in zip(panels, games.items(), strict=True):
        draw_scores(axes, scores)
        axes.set(title=game, **options, ylim=(0, None))
        axes.set_xticks(list(scores), [f"{place:g}" for place in scores])
        axes.minorticks_off()
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("score (dots: single games)")
    return figure


def draw_agents(games: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    """A panel for each game, in two rows, with a bar for each agent."""
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    panels = figure.subplots(2, len(games) // 2, sharey=True)
    for axes, (game, agents) in zip(panels.flat, games.items(), strict=True):
        axes.barh(list(agents), [fmean(scores) for scores in agents.values()], color=LIGHT)
        for name, scores in agents.items():
            axes.plot(scores, [name] * len(scores), ".", color=DARK, markersize=4, clip_on=False)
        axes.set(title=game, ylim=(len(agents) - 0.4, -0.6))
        axes.xaxis.set(major_locator=MaxNLocator(4), major_formatter=EngFormatter(sep=""))
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("score (bars: means; dots: single games)", fontsize="medium")
    return figure
