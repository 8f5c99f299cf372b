"""Finds the scores in run folders, and in what `eval --json` and `play --json` printed."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from torchrl_stm.training.errors import UsageError, tell
from torchrl_stm.training.experiments import training_name
from torchrl_stm.training.store.files import read_text
from torchrl_stm.training.store.folder import RunFolder, find_runs


@dataclass(frozen=True)
class Result:
    """Some games of one agent.

    Attributes:
        network: The seed and the step of its training, if it has one.
        seed: Of the games.
    """

    source: str
    agent: str
    game: str
    protocol: str
    network: tuple[int, int] | None
    seed: int
    scores: list[float]
    simulator_steps_per_step: float


def read_results(paths: Sequence[Path], last_games: int) -> list[Result]:
    """Refuses results of more than one protocol."""
    found: dict[Path, list[Result]] = {}
    for path in paths:
        if not path.exists():
            raise UsageError(f"there is no file or folder {path}")
        folders = [run for run in find_runs([path]) if run.settings.exists()] if path.is_dir() else []
        files = [path] if path.is_file() else _files_outside(path, folders)
        if not folders and not files:
            raise UsageError(f"{path} holds no run and no .json file")
        found |= {folder.path.resolve(): list(_of_training(folder, last_games)) for folder in folders}
        found |= {file.resolve(): list(_in_file(file)) for file in files}
    if not (results := [result for own in found.values() for result in own]):
        raise UsageError("nothing to report: no run has finished a game")
    if len(protocols := {result.protocol: result.source for result in results}) > 1:
        each = "; ".join(f"{source} has {protocol!r}" for protocol, source in protocols.items())
        raise UsageError(f"scores of different protocols cannot be pooled: {each}")
    return results


def runs_in(results: Sequence[Result]) -> list[float]:
    """The independent scores of one agent in one game: each network's mean, or with none, each game."""
    seen: dict[tuple[int | None, int], Result] = {}
    networks = defaultdict(list)
    for result in results:
        first = seen.setdefault((result.network and result.network[0], result.seed), result)
        if first is not result:
            raise UsageError(f"{first.source} and {result.source} have the same agent, game and seed")
        if result.network:
            networks[result.network[0]].append(result)
    for first, *others in networks.values():
        for other in others:
            if other.network != first.network:
                raise UsageError(f"{first.source} and {other.source} are of one run at different steps")
    means = [fmean(score for result in own for score in result.scores) for own in networks.values()]
    # Sorted, so that the order of the paths does not move an interval.
    return sorted(means or (score for result in results for score in result.scores))


def _files_outside(path: Path, runs: list[RunFolder]) -> list[Path]:
    files = sorted(file for pattern in ("*.json", "*.jsonl") for file in path.rglob(pattern))
    return [file for file in files if not any(file.is_relative_to(run.path) for run in runs)]


def _of_training(folder: RunFolder, last_games: int) -> Iterator[Result]:
    settings, metrics = folder.read_settings(), list(folder.metrics.rows())
    games = sorted(folder.games.rows(), key=lambda row: row["step"])[-last_games:]
    if not games:
        tell(f"warning: {folder.path} has not finished a game yet, so it is left out")
        return
    if not all(math.isfinite(row["score"]) for row in games):
        raise UsageError(f"{folder.games.path} has a game with no score")
    step, seconds = (max(row[name] for row in (*games, *metrics)) for name in ("step", "seconds"))
    if step < (settings.total_steps or math.inf) and math.ceil(seconds) < (settings.time_limit or math.inf):
        tell(f"warning: {folder.path} stopped at step {step:,.0f}, before its limit")
    costs = [cost for row in metrics if math.isfinite(cost := row.get("tree_simulator_steps", math.nan))]
    yield Result(
        source=str(folder.path),
        agent=training_name(settings),
        game=_with_keywords(folder.task_name(), settings.env_kwargs),
        protocol=settings.protocol,
        network=(settings.seed, int(step)),
        seed=settings.seed,
        scores=[row["score"] for row in games],
        simulator_steps_per_step=fmean(costs or [0]),
    )


def _in_file(path: Path) -> Iterator[Result]:
    """A file holds results one after another, as `>>` leaves them, or a list of them."""
    text, decoder, entries, place = read_text(path).rstrip(), json.JSONDecoder(), [], 0
    while place < len(text):
        try:
            entry, place = decoder.raw_decode(text, len(text) - len(text[place:].lstrip()))
        except json.JSONDecodeError as error:
            raise UsageError(f"{path} is not valid JSON: {error}") from None
        entries += entry if isinstance(entry, list) else [entry]
    if not entries:
        raise UsageError(f"{path} is empty; did its command fail?")
    for number, entry in enumerate(entries, 1):
        yield _of_json(entry, f"{path}" if len(entries) == 1 else f"{path} (result {number})")


def _of_json(entry: Any, source: str) -> Result:
    if not isinstance(entry, dict) or "scores" not in entry:
        raise UsageError(f"{source} is not a result of `eval --json` or `play --json`")
    if "protocol" not in entry:
        raise UsageError(f"{source} names no protocol. Run its command again")
    try:
        scores = [float(score) for score in entry["scores"]] if isinstance(entry["scores"], list) else []
        if not scores or not all(map(math.isfinite, scores)):
            raise ValueError('"scores" must be a list of finite numbers')
        is_trained = entry.get("training_seed") is not None
        return Result(
            source=source,
            agent=str(entry["agent"]),
            game=_with_keywords(str(entry["game"]), dict(entry["conditions"]).get("env_kwargs", {})),
            protocol=str(entry["protocol"]),
            network=(int(entry["training_seed"]), int(entry["step"])) if is_trained else None,
            seed=int(entry["seed"]),
            scores=scores,
            simulator_steps_per_step=float(entry["simulator_steps_per_step"]),
        )
    except KeyError as error:
        raise UsageError(f"{source} has no {error}") from None
    except (TypeError, ValueError) as error:
        raise UsageError(f"{source}: {error}") from None


def _with_keywords(name: str, keywords: dict[str, Any]) -> str:
    """An env with other arguments is another game."""
    return " ".join([name, *(f"{key}={json.dumps(value)}" for key, value in sorted(dict(keywords).items()))])
