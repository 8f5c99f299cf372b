"""What happens round each batch of a run: scores, logs, checkpoints and stopping."""

import contextlib
import os
import signal
from time import monotonic
from typing import NamedTuple, Self

import torch
from tensordict import TensorDictBase
from torchrl.checkpoint import StopOnSignal
from torchrl.collectors import Collector
from torchrl.envs import TransformedEnv

from torchrl_stm._compat import waiting_step
from torchrl_stm.training.loop import snapshots
from torchrl_stm.training.loop.learner import Learner
from torchrl_stm.training.loop.progress import Run
from torchrl_stm.training.loop.reporting import Reporter
from torchrl_stm.training.loop.scores import ScoreKeeper
from torchrl_stm.training.seeds import Stream, derive_seed


class _Report(NamedTuple):
    """What one rank tells the others after a batch."""

    seconds: float
    stop_signal: int
    games: list[tuple[int, float]]
    points_and_lives: tuple[float, int]
    metrics: dict[str, float]


class Loop:
    """Gives a collector's batches to a learner, as a run that can be resumed.

    Every batch starts from nothing but what a checkpoint holds, whether or not one was loaded. That is why
    a resumed run equals an uninterrupted one.
    """

    def __init__(self, run: Run, collector: Collector, learner: Learner) -> None:
        self.run, self.collector, self.learner = run, collector, learner
        self.scores = ScoreKeeper(run.task, run.settings.num_envs)
        self.reporter: Reporter | None = None
        self._live = snapshots.LiveState(learner, collector.env, self.scores)
        self._stop = StopOnSignal(on_request=_announce_stop)
        self._open = contextlib.ExitStack()
        self._games: list[tuple[int, float]] = []
        self._play = (0.0, 0)
        self._clock = run.clock or monotonic
        self._clock_zero = 0.0

    @classmethod
    def assemble(cls, run: Run, learner: type[Learner]) -> Self:
        """Builds the env, the network and the learner that the run's settings describe."""
        settings, task = run.settings, run.task
        game = task.make_env(settings.num_envs)
        game.set_seed(run.game_seed)
        network = task.make_network(game)
        actor = learner.make_actor(task, network)
        collector = Collector(
            TransformedEnv(game, learner.make_tree(settings, network, run.pruning_seed)),
            actor,
            frames_per_batch=settings.batch_size,
            return_same_td=True,
            auto_register_policy_transforms=False,
        )
        return cls(run, collector, learner.create(run, collector.env, network, actor))

    def train(self) -> None:
        if self.run.finished:
            return
        with contextlib.closing(self):
            self.start()
            for batch in self.collector:
                self.count_scores(batch)
                self.learner.update(batch)
                if not self.end_batch():
                    return

    def start(self) -> None:
        run, learner = self.run, self.learner
        if run.resumed is None:
            run.task.prepare(learner.network, self.collector.env.base_env)
            # The same seed can round to other weights on another machine.
            state = learner.state_dict()
            state["weights"] = run.ranks.gather(state["weights"] if run.ranks.leads else {})[0]
            learner.load_state_dict(state)
            snapshots.save(run, self._live)
        else:
            snapshots.restore(run.resumed, run.ranks.index, self._live)
            run.resumed = None
        self._begin_batch()
        # The collector goes on in a stream of its own, which waits for no other.
        if run.device.type == "cuda":
            torch.cuda.synchronize(run.device)
        if run.ranks.leads:
            self.reporter = Reporter(run)
            self._open.callback(self.reporter.close)
        self._open.enter_context(self._stop)
        self._clock_zero = self._clock() - run.seconds

    def count_scores(self, batch: TensorDictBase) -> None:
        run = self.run
        steps_a_tick = run.settings.num_envs * run.ranks.count
        ended = self.scores.add(batch)
        self._games = [(run.step + (tick + 1) * steps_a_tick, score) for tick, _, score in ended]
        self._play = float(run.task.points(batch).sum()), int(batch["next", "done"].sum())

    def end_batch(self) -> bool:
        """Logs, saves if that is due, and returns whether the run goes on."""
        run, metrics = self.run, self.learner.finish_batch()
        row_is_due, checkpoint_is_due = run.row_is_due, run.batch_passes(run.settings.checkpoint_every)
        received = signal.Signals[self._stop.signal_name] if self._stop.signal_name else 0
        own = _Report(self._clock() - self._clock_zero, int(received), self._games, self._play, metrics)
        reports = run.ranks.gather(own)
        games = sorted((game for report in reports for game in report.games), key=lambda game: game[0])
        run.step += run.steps_a_batch
        run.seconds = reports[0].seconds
        run.games += len(games)
        run.recent_scores.extend(score for _, score in games)
        run.recent_play.extend(report.points_and_lives for report in reports)
        run.stop_signal = max(report.stop_signal for report in reports)

        # Rows go first: a resume drops the ones after its checkpoint, but could not make up missing ones.
        if self.reporter is not None:
            self.reporter.add_games(games)
            if row_is_due or run.finished:
                self.reporter.add_row([report.metrics for report in reports])
        stopping = run.finished or run.stop_signal
        if checkpoint_is_due or stopping:
            snapshots.save(run, self._live)
        if not stopping:
            self._begin_batch()
        return not stopping

    def close(self) -> None:
        self._open.close()

    def _begin_batch(self) -> None:
        run = self.run
        run.task.seed_globals(derive_seed(run.settings.seed, Stream.BATCH, run.ranks.index, run.step))
        # The collector's waiting tree was pruned with weights that no checkpoint has, or belongs to the
        # game before a resume.
        waiting_step(self.collector).update(run.task.current_step(self.collector.env))
        self.learner.begin_batch()


def _announce_stop(name: str) -> None:
    # Not print, which raises if the signal came in the middle of another print.
    with contextlib.suppress(OSError):
        os.write(2, f"\n{name}: saving after this batch. Send it again to quit at once.\n".encode())
