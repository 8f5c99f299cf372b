"""Trains a whole run: by itself, or as TorchRL's `Trainer` over the caller's components."""

import sys
from collections.abc import Iterator
from pathlib import Path

from tensordict import TensorDict, TensorDictBase
from torchrl.collectors import Collector
from torchrl.objectives import ClipPPOLoss
from torchrl.trainers import OptimizationStepper, Trainer

from torchrl_stm.actor import SoftTreeMaxActor
from torchrl_stm.training.assembly.lifecycle import Lifecycle
from torchrl_stm.training.assembly.parts import learner_of, open_any_run
from torchrl_stm.training.learners.advantages import minibatches
from torchrl_stm.training.loop.batches import Loop
from torchrl_stm.training.loop.progress import Run
from torchrl_stm.training.settings import Settings


class _Hooks(OptimizationStepper):
    """Hands each stage of a `Trainer`'s own loop to the lifecycle."""

    def __init__(self, lifecycle: Lifecycle) -> None:
        self.lifecycle = lifecycle
        self._batch: TensorDictBase = TensorDict()
        self._minibatches: Iterator[TensorDictBase] = iter(())

    def attach(self, trainer: Trainer) -> None:
        trainer.register_op("setup", self.lifecycle.start)
        trainer.register_op("batch_process", self.lifecycle.advantages)
        trainer.register_op("batch_process", self._measure)
        trainer.register_op("pre_epoch", self._shuffle)
        trainer.register_op("process_optim_batch", lambda _: next(self._minibatches))
        trainer.register_op("post_steps", lambda: self._end_batch(trainer))
        trainer.register_op("shutdown", self.lifecycle.close)

    def step(self, trainer: Trainer, sub_batch: TensorDictBase) -> TensorDictBase:
        return self.lifecycle.descend(trainer.compute_loss, sub_batch, trainer.clip_norm)

    def _measure(self, batch: TensorDictBase) -> TensorDictBase:
        self._batch = self.lifecycle.measure(batch)
        return batch

    def _shuffle(self, batch: TensorDictBase) -> TensorDictBase:
        self._minibatches = minibatches(batch, self.lifecycle.run.settings.minibatch_size)
        return batch

    def _end_batch(self, trainer: Trainer) -> None:
        self.lifecycle.learn_from_replay(self._batch, trainer.clip_norm)
        if not self.lifecycle.end_batch():
            trainer.request_stop()


def make_trainer(
    collector: Collector, loss: ClipPPOLoss, run: Run, *, actor: SoftTreeMaxActor | None = None
) -> Trainer:
    """A stock `Trainer`, with hooks for GAE, minibatches, replay, annealing, logs, checkpoints and stopping.

    Args:
        collector: in this process, over `TransformedEnv(AtariEnv, TreeExpansionTransform)`.
        loss: over a `SoftTreeMaxActor` whose leaf network holds the critic's parameters too.
        run: from `open_run`.
        actor: that actor, if the loss is over its policy head.
    """
    settings, lifecycle = run.settings, Lifecycle(run, collector, actor or loss.actor_network, loss)
    hooks = _Hooks(lifecycle)
    trainer = Trainer(
        collector=collector,
        loss_module=loss,
        optimizer=lifecycle.optimizer,
        optimization_stepper=hooks,
        num_epochs=settings.epochs,
        optim_steps_per_batch=settings.batch_size // settings.minibatch_size,
        clip_norm=settings.max_grad_norm,
        # The run counts steps itself, over all ranks and resumes.
        total_frames=sys.maxsize,
        frame_skip=1,
        progress_bar=False,
        # The trainer would keep every value that it logs.
        auto_log_optim_steps=False,
    )
    hooks.attach(trainer)
    return trainer


def train(settings: Settings) -> Path:
    """What `torchrl-stm train` does, with `settings` as its flags. Returns the run folder."""
    with open_any_run(settings) as run:
        if not run.finished:
            Loop.assemble(run, learner_of(settings)).train()
    return run.folder.path
