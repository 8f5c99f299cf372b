import importlib.util

import pytest
from torchrl.record.loggers import WandbLogger

from tests.training.runs import SMALL, command, read_rows
from torchrl_stm.training.store.checkpoints import checkpoint_paths


def train_lose_a_checkpoint_and_resume(folder, logger):
    command("train", *SMALL, "--logger", logger, "--out", folder)
    checkpoint_paths(folder / "checkpoints")[0].unlink()
    command("train", "--resume", folder, "--total-steps", "80")
    rows = read_rows(folder / "metrics.csv")
    return [16, 32, 48, 64, 80], pytest.approx([float(row["loss_critic"]) for row in rows], rel=1e-6)


def test_tensorboard_shows_each_row_once(tmp_path):
    reader = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    expected = train_lose_a_checkpoint_and_resume(tmp_path, "tensorboard")
    events = reader.EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("loss_critic")
    assert ([event.step for event in events], [event.value for event in events]) == expected


def test_wandb_gets_each_row_once_in_one_run(tmp_path, monkeypatch):
    wandb = pytest.importorskip("wandb")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    for name in ("CACHE", "CONFIG", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path / "home"))
    sent, log_metrics = [], WandbLogger.log_metrics

    def watch(logger, metrics, step, **options):
        log_metrics(logger, metrics, step, **options)
        sent.append((step, metrics["loss_critic"], logger.experiment.id))

    monkeypatch.setattr(WandbLogger, "log_metrics", watch)
    try:
        expected = train_lose_a_checkpoint_and_resume(tmp_path, "wandb")
    finally:
        wandb.teardown()
    steps, losses, ids = map(list, zip(*sent, strict=True))
    assert (steps, losses) == expected and len(set(ids)) == 1
    assert any(b"loss_critic" in path.read_bytes() for path in tmp_path.glob("wandb/offline-run-*/*.wandb"))


def test_a_missing_package_is_named(tmp_path, monkeypatch, refused):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda n, *rest: None if n == "wandb" else find_spec(n, *rest)
    )
    assert "pip install wandb" in refused("train", "--logger", "wandb", "--out", tmp_path / "run")
    assert not list(tmp_path.iterdir())
