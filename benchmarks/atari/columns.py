"""Picks rows of play.py and learn.py, and lays them out as tables with a line for each game."""

from collections.abc import Callable, Iterable, Sequence
from statistics import geometric_mean

from benchmarks.rows import Rows, mean, rows_with
from torchrl_stm.training.options import PlayOptions
from torchrl_stm.training.reports.markdown import markdown_table

DEFAULTS = PlayOptions(repeat_action_probability=0.0)

Column = Callable[[str], Rows]
"""Gives the rows of a game."""


def changes(row: dict[str, str]) -> set[str]:
    """The flags of `play` in which a row differs from the default."""
    flags = (name for name in row if name not in ("game", "seed") and hasattr(DEFAULTS, name))
    return {name for name in flags if row[name] != str(getattr(DEFAULTS, name))}


def _matching(rows: Rows, **key: object) -> Rows:
    own = rows_with(rows, key)
    if not own:
        raise LookupError(f"there is no row with {key}")
    return own


def of_play(rows: Rows, **flags: float) -> Column:
    """`play` with these flags, and all others at their defaults."""
    own = [row for row in rows if changes(row) <= set(flags)]
    return lambda game: _matching(own, game=game, **flags)


def of_run(rows: Rows, train: str, minutes: int = 6, flags: str = "", seeds: Sequence[int] = (1,)) -> Column:
    """Needs a row for each seed, so that all games have the same ones."""
    key = {"train": train, "minutes": minutes, "eval": flags}
    return lambda game: [row for seed in seeds for row in _matching(rows, game=game, seed=seed, **key)]


def _cell(rows: Rows) -> str:
    """The score, and in brackets the simulator steps a step. A published score has none."""
    if not rows:
        return ""
    cost = f" ({mean(rows, 'simulator_steps_per_step'):.0f})" if "simulator_steps_per_step" in rows[0] else ""
    return f"{mean(rows):,.0f}{cost}"


def table(games: Iterable[str], columns: dict[str, Column]) -> str:
    """The last row has the first column's score over each other's, in the games that both have."""
    cells = {game: [column(game) for column in columns.values()] for game in games}
    lines = [[game, *map(_cell, row)] for game, row in cells.items()]
    ratios = (
        geometric_mean(mean(row[0]) / mean(row[place]) for row in cells.values() if row[place])
        for place in range(1, len(columns))
    )
    lines.append(["**First column over this**", "", *(f"**{ratio:.2f}**" for ratio in ratios)])
    return markdown_table(["Game", *columns], lines)
