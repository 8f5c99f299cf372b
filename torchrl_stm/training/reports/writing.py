"""A report as Markdown, as CSV and as a figure."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

from torchrl_stm.training.errors import UsageError, tell
from torchrl_stm.training.options import ReportOptions
from torchrl_stm.training.reports.aggregates import human_normalised, reference_scores
from torchrl_stm.training.reports.figure import draw_summary
from torchrl_stm.training.reports.markdown import markdown_table, with_range
from torchrl_stm.training.reports.results import read_results
from torchrl_stm.training.reports.summary import STATISTICS, Cell, Summary, summarise
from torchrl_stm.training.store.files import write_atomically

_SUFFIXES = ".csv", ".md", ".png"  # The CSV is written first: its header marks the three files as ours.
_COLUMNS = (
    *("protocol", "agent", "game", "runs", "score", "lowest", "highest"),
    *("human_normalised", "interval_low", "interval_high", "simulator_steps_per_step"),
)


def write_report(options: ReportOptions) -> str:
    """Returns the Markdown."""
    stem = options.out / "report" if options.out.is_dir() else options.out
    stem = stem.with_suffix("") if stem.suffix.lower() in _SUFFIXES else stem
    paths = [Path(f"{stem}{suffix}") for suffix in _SUFFIXES]
    is_ours = paths[0].is_file() and ",".join(_COLUMNS[:2]).encode() in paths[0].read_bytes()[:20]
    for path in paths:
        if path.exists() and not is_ours:
            raise UsageError(f"--out: {path} is not from an earlier report, so choose another name")
    summary = summarise(read_results(options.runs, options.last_games))
    text, table, picture = as_markdown(summary), io.StringIO(), io.BytesIO()
    writer = csv.DictWriter(table, _COLUMNS, lineterminator="\n")
    writer.writeheader()
    writer.writerows({"protocol": summary.protocol} | row for row in _rows(summary))
    draw_summary(summary).savefig(picture, dpi=120)
    stem.parent.mkdir(parents=True, exist_ok=True)
    contents = table.getvalue().encode(), f"{text}\n".encode(), picture.getvalue()
    for path, content in zip(paths, contents, strict=True):
        write_atomically(path, content)
    tell(f"Wrote {', '.join(map(str, paths))}")
    return text


def as_markdown(summary: Summary) -> str:
    agents = summary.cells.values()
    rows = [[game, *(_score(cells.get(game)) for cells in agents)] for game in summary.games]
    notes = [f"Protocol: `{summary.protocol}`. A game has its runs' mean, range and number."]
    if summary.pooled:
        for name in STATISTICS:
            estimates = (with_range(*own[name], ".2f") for own in summary.overall.values())
            rows.append([f"**Human-normalised {name}**", *estimates])
        rows.append(["**Games above human**", *(_above_human(cells, summary.pooled) for cells in agents)])
        notes.append("The median and the interquartile mean have 95% stratified bootstrap intervals.")
        if any(own["median"].interval is None for own in summary.overall.values()):
            notes[-1] += " An agent has none unless it has two runs of every game."
    costs = (fmean(cell.simulator_steps_per_step for cell in cells.values()) for cells in agents)
    rows.append(["**Simulator steps a step**", *(f"{cost:,.0f}" for cost in costs)])
    for cause, games in _left_out(summary).items():
        notes += [f"Not in the human-normalised figures, {cause}: {', '.join(games)}."] * bool(games)
    table = markdown_table(["Game", *(f"`{agent}`" for agent in summary.cells)], rows)
    return "\n".join([table, "", *notes])


def _score(cell: Cell | None) -> str:
    if cell is None:
        return ""
    style = ",.0f" if abs(cell.runs).max() >= 100 else ".1f" if abs(cell.runs).max() > 1 else ".2f"
    return f"{with_range(cell.runs.mean(), (cell.runs.min(), cell.runs.max()), style)}, n={len(cell.runs)}"


def _above_human(cells: dict[str, Cell], games: list[str]) -> str:
    return f"{sum(human_normalised(game, cells[game].runs).mean() > 1 for game in games)} of {len(games)}"


def _left_out(summary: Summary) -> dict[str, list[str]]:
    others = [game for game in summary.games if game not in summary.pooled]
    return {
        "since they have no human score": [game for game in others if game not in reference_scores()],
        "since not every agent played them": [game for game in others if game in reference_scores()],
    }


def _rows(summary: Summary) -> Iterator[dict[str, Any]]:
    for agent, cells in summary.cells.items():
        for game, (runs, cost) in cells.items():
            row = {"agent": agent, "game": game, "runs": len(runs), "simulator_steps_per_step": cost}
            if game in reference_scores():
                row["human_normalised"] = human_normalised(game, runs).mean()
            yield row | {"score": runs.mean(), "lowest": runs.min(), "highest": runs.max()}
        for name, (value, interval) in summary.overall.get(agent, {}).items():
            ends = dict(zip(("interval_low", "interval_high"), interval or (), strict=False))
            yield {"agent": agent, "game": name, "human_normalised": value} | ends
