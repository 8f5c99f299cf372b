"""A run as a whole: claiming its folder, finding where it stands, and closing it."""

import contextlib
import dataclasses
import io
import shlex
from collections.abc import Callable, Iterator

import torch

from torchrl_stm.kernels.threads import torch_on_one_thread
from torchrl_stm.training.errors import Interrupted, TrainingError, UsageError, tell
from torchrl_stm.training.figures.plots import plot_learning_curve
from torchrl_stm.training.hardware import choose_precision, device_for
from torchrl_stm.training.loop.compiling import announce_compiling
from torchrl_stm.training.loop.learner import Learner
from torchrl_stm.training.loop.limits import check_trainable
from torchrl_stm.training.loop.progress import Run
from torchrl_stm.training.loop.ranks import Ranks, join_ranks
from torchrl_stm.training.loop.task import Task
from torchrl_stm.training.presets import preset_named
from torchrl_stm.training.seeds import Stream, derive_seed
from torchrl_stm.training.settings import Settings
from torchrl_stm.training.store.checkpoints import Checkpoint, checkpoint_paths, load_newest, set_aside_after
from torchrl_stm.training.store.files import write_atomically
from torchrl_stm.training.store.folder import RunFolder
from torchrl_stm.training.store.loggers import check_logger
from torchrl_stm.training.store.versions import versions


@contextlib.contextmanager
def open_run_of(
    settings: Settings, make_task: Callable[[Settings, torch.device], Task], learner: type[Learner]
) -> Iterator[Run]:
    """`open_run`, for any task and learner."""
    settings = settings.checked()
    device = device_for(settings, settings.device)
    check_logger(settings.logger)
    if settings.threads is not None:
        torch.set_num_threads(settings.threads)
    task = make_task(settings, device)
    check_trainable(task, learner)
    with contextlib.ExitStack() as stack:
        ranks = stack.enter_context(join_ranks(device))
        if ranks.leads:
            stack.enter_context(announce_compiling())
        precision = choose_precision(settings.precision, device)
        hardware: dict[str, str | int] = {
            "device": str(device),
            **task.hardware(),
            "precision": precision,
            "threads": torch.get_num_threads(),
            "ranks": ranks.count,
        }
        if settings.threads is None and not preset_named(settings.preset).threaded:
            stack.enter_context(torch_on_one_thread())
        claimed: tuple[RunFolder, Checkpoint | None] | Exception | None = None
        if ranks.leads:
            try:
                claimed = _claim(task, learner, hardware, ranks, stack)
            except (UsageError, OSError) as error:
                claimed = error
        claimed = ranks.gather(claimed)[0]
        if isinstance(claimed, Exception):
            raise claimed
        assert claimed is not None
        folder, checkpoint = claimed
        run = Run(dataclasses.replace(settings, precision=precision), folder, ranks, device, task, checkpoint)
        if ranks.leads:
            tree = f"depth {settings.depth}" + (f", hold {settings.hold}" if settings.hold > 1 else "")
            tell(f"{task.name}, {tree}, from step {run.step:,}, in {run.folder.path}")
            tell(", ".join(f"{name} {value}" for name, value in hardware.items()))
        task.seed_globals(derive_seed(settings.seed, Stream.WEIGHTS))
        try:
            yield run
        except (TrainingError, OSError) as error:
            kept = checkpoint_paths(run.folder.checkpoints)
            advice = f"\nThe last checkpoint is {kept[0]}" if kept else ""
            raise TrainingError(f"stopped after step {run.step:,}: {error}{advice}") from error
        if ranks.leads:
            _close(run)
        if not run.finished and run.stop_signal:
            raise Interrupted(run.stop_signal)


def _claim(
    task: Task,
    learner: type[Learner],
    hardware: dict[str, str | int],
    ranks: Ranks,
    stack: contextlib.ExitStack,
) -> tuple[RunFolder, Checkpoint | None]:
    """Lock the folder, and bring it to the state of its last checkpoint or of a new run."""
    settings, checkpoint = task.settings, None
    if settings.resume is None:
        folder = RunFolder.unused(task.name, settings) if settings.out is None else RunFolder(settings.out)
        stack.enter_context(folder.locked())
        folder.create(settings, hardware, task=task.name, metrics=learner.metric_names)
    else:
        folder = RunFolder(settings.resume)
        settings.check_continues(folder.read_settings())
        if (started := folder.task_name()) != task.name:
            raise UsageError(f"{folder.path} is a run of {started}, not of {task.name}")
        stack.enter_context(folder.locked())
        checkpoint = load_newest(folder.checkpoints)
        if checkpoint is not None:
            _check_resumable(checkpoint, settings, ranks)
            set_aside_after(folder.checkpoints, checkpoint["step"])
        elif any(folder.metrics.rows()) or any(folder.games.rows()):
            raise UsageError(f"{folder.path} has metrics but no checkpoint, so it cannot be resumed")
        folder.update_settings(settings)
    for table in (folder.metrics, folder.games):
        table.roll_back(checkpoint["step"] if checkpoint else 0)
    if checkpoint and (lost := checkpoint["games"] - sum(1 for _ in folder.games.rows())) > 0:
        tell(f"warning: {folder.games.path} has lost {lost} of its rows; training goes on without them")
    return folder, checkpoint


def _check_resumable(checkpoint: Checkpoint, settings: Settings, ranks: Ranks) -> None:
    settings.check_continues(Settings.from_saved(checkpoint["settings"]))
    if (saved := len(checkpoint["ranks"])) != ranks.count:
        raise UsageError(f"this run has {saved} rank(s), so it cannot resume with {ranks.count}")
    now = versions()
    changed = [f"{name} {old}" for name, old in checkpoint["versions"].items() if now.get(name) != old]
    if changed:
        tell(f"warning: the checkpoint is from {', '.join(changed)}, so results may differ in rounding")


def _close(run: Run) -> None:
    picture = io.BytesIO()
    plot_learning_curve(run.folder).savefig(picture, format="png", dpi=120)
    write_atomically(run.folder.learning_curve, picture.getvalue())
    scored = "no game has ended"
    if run.score is not None:
        scored = f"score {run.score:.1f} over the last {len(run.recent_scores)} game(s)"
    ending = "Finished" if run.finished else "Stopped"
    tell(f"{ending} at step {run.step:,} after {run.seconds:,.0f} s: {scored}")
    path = shlex.quote(str(run.folder.path))
    if run.finished:
        tell(f"Metrics, learning curve and weights are in {path}")
    else:
        tell(f"Continue with --resume {path}")
