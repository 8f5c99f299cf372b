"""A run whose PPO update the caller writes."""

from collections.abc import Iterator

from tensordict import TensorDictBase
from torchrl.collectors import Collector
from torchrl.objectives import ClipPPOLoss

from torchrl_stm.actor import SoftTreeMaxActor
from torchrl_stm.training.learners.ppo import PPOLearner
from torchrl_stm.training.loop.batches import Loop
from torchrl_stm.training.loop.progress import Run
from torchrl_stm.training.loop.reporting import Reporter


class Lifecycle(PPOLearner):
    """Makes your own PPO loop a run that can be resumed. It owns `optimizer` and `replay`.

    Inside `with`, give each batch of `collect` to `measure`, and then each loss to `descend`. To write the
    update yourself, call `average_gradients` after the backward pass and `record` before the step.

    Args:
        run: from `open_run`.
        collector: in this process, over `TransformedEnv(AtariEnv, TreeExpansionTransform)`.
        actor: whose leaf network holds the critic's parameters too.
        loss: PPO's, whose clipping range follows the run's settings.
    """

    def __init__(self, run: Run, collector: Collector, actor: SoftTreeMaxActor, loss: ClipPPOLoss) -> None:
        super().__init__(run, collector.env, actor, loss)
        self._loop = Loop(run, collector, self)
        self.collector, self.scores = collector, self._loop.scores

    def __enter__(self) -> "Lifecycle":
        if not self.run.finished:
            self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def reporter(self) -> Reporter | None:
        """The tables and the progress bar, on the leading rank once the run has started."""
        return self._loop.reporter

    def start(self) -> None:
        """Saves a new run's first checkpoint, or restores a resumed run's last."""
        self._loop.start()

    def collect(self) -> Iterator[TensorDictBase]:
        """The collector's batches, until the run is over or is told to stop."""
        for batch in () if self.run.finished else self.collector:
            yield batch
            if not self.end_batch():
                return

    def measure(self, batch: TensorDictBase) -> TensorDictBase:
        """Takes the scores and metrics of a fresh batch that has its advantages, and returns it."""
        self._loop.count_scores(batch)
        return super().measure(batch)

    descend = PPOLearner.descend

    def end_batch(self) -> bool:
        """Logs, saves if that is due, and returns whether the run goes on."""
        return self._loop.end_batch()

    def close(self) -> None:
        self._loop.close()
