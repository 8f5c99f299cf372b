"""Checkpoint files: atomic, versioned, checked, and safe to load from a stranger.

TorchRL's `CheckpointRotation` takes only its own checkpoints, which are not the files that releases wrote.
"""

import io
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import torch

from torchrl_stm.training.errors import TrainingError, UsageError, tell
from torchrl_stm.training.store.files import write_atomically

FORMAT = 1


class Checkpoint(TypedDict):
    """Everything that a run needs to go on exactly."""

    format: int
    versions: dict[str, str]
    settings: dict[str, Any]
    step: int
    seconds: float
    games: int
    recent_scores: list[float]
    weights: dict[str, torch.Tensor]
    optimizer: dict[str, Any]
    ranks: list[dict[str, Any]]
    """For each rank, the state of its `game` and its `pruning`, and the `scores` of its unfinished games."""
    replay: NotRequired[list[dict[str, Any]]]
    """For each rank, what its learner has stored, in a run with replay."""


class DamagedCheckpointError(UsageError):
    """The file is cut off, altered, or not a checkpoint."""


def save_checkpoint(folder: Path, checkpoint: Checkpoint, *, keep: int) -> None:
    """Write a checkpoint, and only then delete all but the newest `keep`."""
    if not all(weight.isfinite().all() for weight in checkpoint["weights"].values()):
        raise TrainingError(f"the weights are not finite at step {checkpoint['step']}, so were not saved")
    # torch.save turns a full disk into an assertion of its own; a plain write gives the real error.
    content = io.BytesIO()
    torch.save(checkpoint, content)
    folder.mkdir(exist_ok=True)
    write_atomically(folder / f"step-{checkpoint['step']:012d}.pt", content.getvalue())
    for old in [*checkpoint_paths(folder)[keep:], *folder.glob("step-*.pt.partial")]:
        old.unlink()


def checkpoint_paths(folder: Path) -> list[Path]:
    """Newest first."""
    paths = [path for path in folder.glob("step-*.pt") if re.fullmatch(r"step-\d{12}", path.stem)]
    return sorted(paths, reverse=True)


def load_checkpoint(path: Path) -> Checkpoint:
    content = io.BytesIO(path.read_bytes())
    try:
        # torch.load ignores the archive's checksums.
        if zipfile.ZipFile(content).testzip() is not None:
            raise DamagedCheckpointError(f"{path} is damaged: a checksum is wrong")
        content.seek(0)
        checkpoint = torch.load(content, map_location="cpu", weights_only=True)
    except DamagedCheckpointError:
        raise
    except pickle.UnpicklingError:
        raise DamagedCheckpointError(f"{path} holds more than plain data, so was not loaded") from None
    except Exception:  # Broken archives fail in too many ways to list.
        raise DamagedCheckpointError(f"{path} is cut off, or is not a checkpoint") from None
    if isinstance(checkpoint, dict) and checkpoint.get("format", FORMAT) != FORMAT:
        raise UsageError(
            f"{path} has format {checkpoint['format']!r} and this torchrl-stm reads {FORMAT}; "
            "is it out of date?"
        )
    if not isinstance(checkpoint, dict) or Checkpoint.__required_keys__ - checkpoint.keys():
        raise DamagedCheckpointError(f"{path} is not a torchrl-stm checkpoint")
    return checkpoint  # type: ignore[return-value]


def load_newest(folder: Path) -> Checkpoint | None:
    """The newest checkpoint that is intact, with a warning for each that is not. None if there are none."""
    paths = checkpoint_paths(folder)
    for path in paths:
        try:
            return load_checkpoint(path)
        except DamagedCheckpointError as error:
            tell(f"warning: {error}; skipping it")
    if paths:
        raise UsageError(f"no checkpoint in {folder} is intact")
    return None


def set_aside_after(folder: Path, step: int) -> None:
    """Rename the damaged checkpoints that a resume skipped, lest they push good ones out."""
    for path in checkpoint_paths(folder):
        if int(path.stem.removeprefix("step-")) > step:
            path.replace(path.with_suffix(".damaged"))
