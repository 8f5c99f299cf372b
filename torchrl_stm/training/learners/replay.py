"""The recent steps of a run, for the critic to learn from again, and how a checkpoint holds them."""

import io
from collections import deque
from typing import Any

import torch
import zstandard
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.data import LazyTensorStorage, ReplayBuffer, SliceSampler, TensorDictReplayBuffer
from torchrl.envs import TransformedEnv
from tqdm import tqdm

from torchrl_stm.objectives import CompactTrees
from torchrl_stm.training.loop.progress import Run

# With more than this on all ranks together, a checkpoint leaves the trees out and a resume grows them again.
CHECKPOINT_TREE_BYTES = 120e6
STEP_BYTES = 38  # in the storage, which is set aside whole. The trees come on top.
_STORED = ("tree", "action", ("next", "reward"), ("next", "done"), ("next", "terminated"))


class Replay:
    """A buffer of whole batches, sampled in sequences, which also knows how to play each batch again."""

    def __init__(self, run: Run, env: TransformedEnv) -> None:
        self.task, self.env = run.task, env
        self.settings = settings = run.settings
        batches = -(-settings.replay_size // settings.batch_size)
        storage = LazyTensorStorage(batches * settings.batch_size, ndim=2)
        # TorchRL's compressed storage is a flat list, and the checkpoints of releases hold this layout.
        self.trees = CompactTrees(storage)
        # A sequence runs on through lost lives. Cut there, the steps before a loss would seldom be drawn.
        sampler = SliceSampler(
            slice_len=settings.sequence_length,
            traj_key="env",
            truncated_key=None,
            init_key=None,
            output_layout="batch_time",
        )
        self.buffer = TensorDictReplayBuffer(
            storage=storage, sampler=sampler, transform=self.trees, batch_size=settings.replay_batch_size
        )
        self._history: deque[dict[str, Tensor]] = deque(maxlen=batches)
        self._start = torch.empty(0)
        self._batches_seen = 0

    def begin_batch(self) -> None:
        """Notes where the env stands."""
        if not self.task.replays_exactly:
            return
        content = io.BytesIO()
        torch.save([dict(self.env.base_env.state_dict()), self.env.transform.get_extra_state()], content)
        self._start = torch.frombuffer(bytearray(zstandard.compress(content.getvalue())), dtype=torch.uint8)

    def extend(self, batch: TensorDictBase) -> None:
        """Stores the `[envs, time]` steps that followed `begin_batch`."""
        self._history.append({"start": self._start, "actions": batch["action"].to("cpu", copy=True)})
        self._batches_seen += 1
        self._store(batch)

    def sample(self) -> TensorDictBase:
        """`[sequences, time]` steps, on the env's device."""
        return self.buffer.sample().to(self.env.device or "cpu")

    def state_dict(self, ranks: int) -> dict[str, Any]:
        is_small = self.trees.nbytes * ranks <= CHECKPOINT_TREE_BYTES
        return {
            "history": list(self._history),
            "batches_seen": self._batches_seen,
            "buffer": self._contents()
            if self._history and (is_small or not self.task.replays_exactly)
            else None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """This may move the env, so restore that afterwards."""
        self._history.extend(state["history"])
        self._batches_seen = state["batches_seen"]
        if (saved := state["buffer"]) is None:
            if self._history:
                self._grow_again()
        elif "steps" in saved:
            steps = TensorDict(saved["steps"], saved["steps"]["env"].shape)
            self.trees.set_extra_state(saved["trees"])
            self.buffer.storage.set(torch.arange(len(steps)), steps)
            self.buffer.writer.load_state_dict(saved["writer"])
        else:  # Release 0.1 saved the buffer's own state.
            self.buffer.load_state_dict(saved)

    def _contents(self) -> dict[str, Any]:
        """The buffer's own state would hold its whole capacity, however little is in it."""
        return {
            "steps": self.buffer.storage[:].clone().to_dict(),
            "trees": self.trees.get_extra_state(),
            "writer": self.buffer.writer.state_dict(),
        }

    def _store(self, batch: TensorDictBase) -> None:
        steps = batch.select(*_STORED).to("cpu")
        steps.names = None
        steps["env"] = torch.arange(len(steps))[:, None].expand(steps.shape)
        # The subclass would write the places into `steps`, which fails for one step of several envs.
        ReplayBuffer.extend(self.buffer, steps)

    def _grow_again(self) -> None:
        # Which steps a draw picks depends on where they lie in the ring, so the oldest gets its old place.
        to_skip = (self._batches_seen - len(self._history)) % len(self._history)
        quiet = not self.settings.progress
        for record in tqdm(self._history, "Growing the replayed trees again", unit=" batches", disable=quiet):
            batch = self._play_again(record)
            for _ in range(1 + to_skip):
                self._store(batch)
            to_skip = 0

    def _play_again(self, record: dict[str, Tensor]) -> TensorDictBase:
        env, content = self.env, zstandard.decompress(record["start"].numpy().tobytes())
        game, pruning = torch.load(io.BytesIO(content), weights_only=True)
        env.base_env.load_state_dict(game)
        env.transform.set_extra_state(pruning)
        step, steps = self.task.current_step(env), []
        for actions in record["actions"].unbind(1):
            taken, step = env.step_and_maybe_reset(step.set("action", actions))
            steps.append(taken.select(*_STORED))
        return TensorDict.stack(steps, 1)
