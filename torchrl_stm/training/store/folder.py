"""A run folder: what is in it, and who may write to it."""

import contextlib
import functools
import itertools
import json
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock

from torchrl_stm.training.errors import UsageError
from torchrl_stm.training.settings import Settings
from torchrl_stm.training.store.files import read_text, write_atomically
from torchrl_stm.training.store.tables import Table
from torchrl_stm.training.store.versions import versions

FORMAT = 1
GAME_COLUMNS = ("step", "seconds", "score")
PROGRESS_COLUMNS = ("step", "seconds", "steps_per_second", "games", "score")
FIRST_METRICS = (
    *("loss_objective", "loss_critic", "loss_entropy", "entropy", "kl_approx", "clip_fraction", "grad_norm"),
    *("beta", "learning_rate", "tree_paths", "tree_simulator_steps", "tree_leaves"),
    *("gradient_variance", "gradient_signal_to_noise"),
)
"""The other columns of `metrics.csv`, in a run whose record does not name its own. Never change them."""


class RunFolder:
    """The files of one run. A folder holds a run once it has a `settings.json`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.settings = path / "settings.json"
        self.games = Table(path / "games.csv", GAME_COLUMNS)
        self.checkpoints = path / "checkpoints"
        self.learning_curve = path / "learning_curve.png"
        self.tensorboard = path / "tensorboard"
        self.wandb = path / "wandb"
        self._metrics = path / "metrics.csv"
        self._lock = path / ".lock"

    @functools.cached_property
    def metrics(self) -> Table:
        return Table(self._metrics, (*PROGRESS_COLUMNS, *self._read_record().get("metrics", FIRST_METRICS)))

    @classmethod
    def unused(cls, task: str, settings: Settings) -> "RunFolder":
        """Make a new folder under `runs/`, named after the run."""
        name = f"{re.sub(r'[/:]', '-', task)}-depth{settings.depth}-seed{settings.seed}"
        for attempt in itertools.count(1):
            path = Path("runs", name if attempt == 1 else f"{name}-{attempt}")
            path.parent.mkdir(exist_ok=True)
            with contextlib.suppress(FileExistsError):
                path.mkdir()
                break
        return cls(path)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The lock ends with its process, however that ends."""
        if self.path.exists() and not self.path.is_dir():
            raise UsageError(f"--out: {self.path} is a file, not a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self._lock)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise UsageError(f"another process is training in {self.path}") from None
        try:
            yield
        finally:
            lock.release()

    def create(
        self, settings: Settings, hardware: dict[str, str | int], *, task: str, metrics: Sequence[str]
    ) -> None:
        """Start a run here, replacing an older one only if `settings.overwrite` asks for that."""
        if self.settings.exists():
            if not settings.overwrite:
                raise UsageError(
                    f"{self.path} already holds a run: continue it with --resume, "
                    "replace it with --overwrite, or choose another --out"
                )
            self._read_record()  # Some other program's settings.json is not ours to replace.
            # The tables go first, so that a kill midway never leaves rows without a checkpoint.
            for path in self._contents():
                if path.is_dir():
                    shutil.rmtree(path)
                path.unlink(missing_ok=True)
        elif clashes := [path.name for path in self._contents() if path.exists()]:
            raise UsageError(f"--out: {self.path} holds no run but has its own {clashes[0]}; choose another")
        self._write_record(
            {
                "format": FORMAT,
                "task": task,
                "protocol": settings.protocol,
                "metrics": metrics,
                "settings": settings.saved(),
                "versions": versions(),
                "hardware": hardware,
            }
        )

    def read_settings(self) -> Settings:
        saved = self._read_record()["settings"]
        try:
            return Settings.from_saved(saved)
        except UsageError as error:
            raise UsageError(f"{self.settings}: {error}") from None

    def task_name(self) -> str:
        return self._read_record().get("task") or self.read_settings().game

    def update_settings(self, settings: Settings) -> None:
        self._write_record(self._read_record() | {"settings": settings.saved()})

    def _contents(self) -> list[Path]:
        tables = [self._metrics, self.games.path]
        return [*tables, self.learning_curve, self.tensorboard, self.wandb, self.checkpoints]

    def _read_record(self) -> dict:
        if not self.settings.is_file():
            problem = f"has no {self.settings.name}" if self.path.is_dir() else "is not a folder"
            raise UsageError(f"no run in {self.path}: it {problem}")
        try:
            record = json.loads(read_text(self.settings))
        except json.JSONDecodeError as error:
            raise UsageError(f"{self.settings} is not valid JSON: {error}") from None
        return checked_record(record, self.settings)

    def _write_record(self, record: dict) -> None:
        write_atomically(self.settings, json.dumps(record, indent=2).encode() + b"\n")


def find_runs(paths: Sequence[Path]) -> list[RunFolder]:
    """Each path is a run, or a folder with runs below it."""
    found = {}
    for path in paths:
        below = [] if RunFolder(path).settings.exists() else sorted(path.rglob("games.csv"))
        for run in [file.parent for file in below] or [path]:
            found[run.resolve()] = RunFolder(run)
    return list(found.values())


def checked_record(record: object, path: Path) -> dict:
    """`record` is the content of the `settings.json` at `path`."""
    if not isinstance(record, dict) or "format" not in record:
        raise UsageError(f"{path} was not written by torchrl-stm")
    if record["format"] != FORMAT:
        raise UsageError(
            f"{path} has format {record['format']!r} and this torchrl-stm reads {FORMAT}; is it out of date?"
        )
    if not isinstance(record.get("settings"), dict):
        raise UsageError(f'{path} has no "settings" object')
    metrics = record.get("metrics", [])
    if not isinstance(metrics, list) or not all(isinstance(name, str) for name in metrics):
        raise UsageError(f'{path}: "metrics" must be a list of column names')
    return record
