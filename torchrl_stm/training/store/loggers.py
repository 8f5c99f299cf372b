"""Copies of a run's metrics in TensorBoard or W&B, through TorchRL's loggers."""

import importlib.util
import json
import math
import uuid
from typing import Any

from torchrl.record.loggers import WandbLogger

from torchrl_stm._compat import tensorboard_logger
from torchrl_stm.training.errors import UsageError
from torchrl_stm.training.settings import Settings
from torchrl_stm.training.store.files import write_atomically
from torchrl_stm.training.store.folder import RunFolder
from torchrl_stm.training.store.tables import Row


class Dashboard:
    """Takes each row of metrics after the CSV file has. This one, for `--logger csv`, does nothing."""

    def log(self, step: int, row: Row) -> None:
        pass

    def close(self) -> None:
        pass


def check_logger(name: str) -> None:
    if name != "csv" and importlib.util.find_spec(name) is None:
        raise UsageError(f"--logger {name} needs a package that is not installed: pip install {name}")


def open_dashboard(settings: Settings, folder: RunFolder, step: int) -> Dashboard:
    """The dashboard of a run that starts, or resumes, after `step`."""
    if settings.logger == "tensorboard":
        return _TensorBoard(folder, step)
    if settings.logger == "wandb":
        return _WeightsAndBiases(settings, folder)
    return Dashboard()


def _scalars(row: Row) -> dict[str, float]:
    return {k: v for k, v in row.items() if k != "step" and v is not None and not math.isnan(v)}


class _TensorBoard(Dashboard):
    def __init__(self, folder: RunFolder, step: int) -> None:
        from torch.utils.tensorboard import SummaryWriter

        # The purge hides what a killed run wrote after its last checkpoint.
        self._logger = tensorboard_logger(SummaryWriter(str(folder.tensorboard), purge_step=step + 1))

    def log(self, step: int, row: Row) -> None:
        self._logger.log_metrics(_scalars(row), step=step)
        self._logger.experiment.flush()

    def close(self) -> None:
        self._logger.experiment.close()


class _WeightsAndBiases(Dashboard):
    """W&B cannot take rows back, so a resumed run skips the steps that it has already sent."""

    def __init__(self, settings: Settings, folder: RunFolder) -> None:
        import wandb

        folder.wandb.mkdir(exist_ok=True)
        self._path = folder.wandb / "torchrl-stm.json"
        fresh = {"id": uuid.uuid4().hex[:12], "step": 0}
        self._sent: dict[str, Any] = json.loads(self._path.read_bytes()) if self._path.exists() else fresh
        try:
            self._logger = WandbLogger(
                exp_name=folder.path.resolve().name,
                save_dir=folder.path,
                id=self._sent["id"],
                config=settings.saved(),
                allow_val_change=True,
            )
        except wandb.Error as error:
            raise UsageError(f"--logger wandb: {error} (WANDB_MODE=offline needs no account)") from None
        self._remember()

    def log(self, step: int, row: Row) -> None:
        if step > self._sent["step"]:
            self._logger.log_metrics(_scalars(row), step=step, override_global_step=True)
            self._sent["step"] = step
            self._remember()

    def close(self) -> None:
        self._logger.experiment.finish()

    def _remember(self) -> None:
        write_atomically(self._path, json.dumps(self._sent).encode())
