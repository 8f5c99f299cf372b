"""Scores over games, and their intervals, as Agarwal et al. (2021) recommend.

A statistic takes an array for each game, whose last axis holds that game's runs.
"""

import csv
import functools
from collections.abc import Callable, Sequence
from importlib import resources

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

Statistic = Callable[..., np.ndarray]
_RESAMPLES = 20_000


@functools.cache
def reference_scores() -> dict[str, tuple[float, float]]:
    """Of random play and of a human tester in Atari-57, as DeepMind's DQN Zoo gives them."""
    text = (resources.files(__package__) / "human_scores.csv").read_text()
    return {
        row["game"]: (float(row["random"]), float(row["human"])) for row in csv.DictReader(text.splitlines())
    }


def human_normalised(game: str, scores: ArrayLike) -> np.ndarray:
    """0 is random play, and 1 is the human."""
    random, human = reference_scores()[game]
    return (np.asarray(scores, float) - random) / (human - random)


def median(*games: np.ndarray) -> np.ndarray:
    """Of the games' means."""
    return np.median([runs.mean(-1) for runs in games], axis=0)


def interquartile_mean(*games: np.ndarray) -> np.ndarray:
    """Of all runs, without the lowest and the highest quarter. Each game weighs the same."""
    values = np.concatenate(games, -1)
    weights = np.concatenate([np.full(runs.shape[-1], 1 / runs.shape[-1]) for runs in games]) / len(games)
    order, count = values.argsort(-1), len(weights)
    # A whole number of runs, so that with equal runs in each game this is SciPy's `trim_mean`.
    cut = count // 4 / count
    kept = np.diff(weights[order].cumsum(-1).clip(cut, 1 - cut), prepend=cut)
    return (np.take_along_axis(values, order, -1) * kept).sum(-1) / (1 - 2 * cut)


def bootstrap_interval(statistic: Statistic, games: Sequence[np.ndarray]) -> tuple[float, float] | None:
    """95%, with each game's runs drawn again apart. A game with one run leaves none."""
    if min(map(len, games)) < 2:
        return None
    result = stats.bootstrap(
        games,
        lambda *drawn, axis: statistic(*drawn),
        n_resamples=_RESAMPLES,
        batch=1000,
        method="percentile",
        random_state=np.random.default_rng(0),
    )
    low, high = result.confidence_interval
    return float(low), float(high)
