"""The run, with a task that is not Atari and a learner that is not PPO."""

import pytest
import torch
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torch import nn

from tests.training.runs import assert_same_run, command, newest, read_rows
from torchrl_stm import SoftTreeMaxActor, TabularEnv, TreeExpansionTransform
from torchrl_stm.training import Settings, UsageError
from torchrl_stm.training.learners.ppo import PPOLearner
from torchrl_stm.training.loop.batches import Loop
from torchrl_stm.training.loop.games import play_games
from torchrl_stm.training.loop.learner import Learner
from torchrl_stm.training.loop.opening import open_run_of
from torchrl_stm.training.loop.task import Task
from torchrl_stm.training.loop.weights import load_weights, saved_weights

STATES = 5


class Ring(Task):
    """Steps round a ring. Leaving state 0 scores 10, and reaching a neighbour of it ends a game."""

    def __init__(self, settings, device):
        super().__init__("Ring", settings, device)

    def make_env(self, num_envs):
        moves = torch.stack([torch.eye(STATES).roll(way, 1) for way in (-1, 1)], 1)
        return TabularEnv(moves, torch.eye(STATES)[0, :, None].expand(-1, 2), num_envs=num_envs)

    def observe(self, env):
        return TensorDict(observation=env.current_state.clone(), batch_size=env.batch_size)

    def make_network(self, env):
        return nn.Embedding(STATES, 1)

    def make_critic(self, network, *, best_leaf=False):
        return TensorDictModule(network, ["observation"], ["state_value"])

    def make_root_net(self, network):
        return network

    def points(self, steps):
        return 10 * steps["next", "reward"]

    def game_over(self, steps):
        return torch.isin(steps["next", "observation"], torch.tensor([1, STATES - 1]))


class TemporalDifference(Learner):
    """Moves a table of values towards one-step targets, by a step that shrinks with its own count."""

    metric_names = ("td_error",)

    def __init__(self, network, actor):
        self.network, self.actor, self.count, self.last = network, actor, 0, None

    @staticmethod
    def make_tree(settings, network, seed=0):
        return TreeExpansionTransform(3, max_width=4, prune="sample", scorer=network, seed=seed)

    @staticmethod
    def make_actor(task, network):
        return SoftTreeMaxActor(network)

    @classmethod
    def create(cls, run, env, network, actor):
        return cls(network, actor)

    @torch.no_grad()
    def update(self, batch):
        fresh = batch.select("observation", ("next", "observation"), ("next", "reward")).reshape(-1).clone()
        steps = fresh if self.last is None else torch.cat([fresh, TensorDict(self.last, fresh.shape)])
        targets = steps["next", "reward"] + 0.5 * self.network(steps["next", "observation"])
        self.errors = targets - self.network(steps["observation"])
        self.count, self.last = self.count + 1, fresh.to_dict()
        self.network.weight.index_add_(0, steps["observation"], self.errors, alpha=0.1 / self.count**0.5)

    def finish_batch(self):
        return {"td_error": float(self.errors.abs().mean())}

    def state_dict(self):
        weights = saved_weights(self.network, self.actor)
        return {"weights": weights, "optimizer": {"count": self.count}, "replay": self.last}

    def load_state_dict(self, state):
        load_weights(self.network, self.actor, state["weights"])
        self.count, self.last = state["optimizer"]["count"], state["replay"]


def train(learner, **changes):
    small = {"num_envs": 2, "rollout_steps": 8, "minibatch_size": 8, "log_every": 16, "checkpoint_every": 32}
    tree = {"depth": 2, "hold": 2, "root_mix": 0.0, "critic_coeff": 1.0, "replay_size": 32}
    settings = Settings.from_preset(device="cpu", progress=False, **small, **tree, **changes)
    with open_run_of(settings, Ring, learner) as run:
        Loop.assemble(run, learner).train()
    return run.folder.path


@pytest.mark.parametrize("learner", [TemporalDifference, PPOLearner])
def test_a_run_that_loses_a_checkpoint_resumes_exactly(learner, tmp_path):
    whole = train(learner, total_steps=96, out=tmp_path / "whole")
    broken = train(learner, total_steps=48, out=tmp_path / "broken")
    (broken / "checkpoints" / "step-000000000048.pt").unlink()
    earlier = newest(broken)["weights"]["network.weight"]
    train(learner, total_steps=96, resume=broken)
    assert_same_run(broken, whole)
    assert not torch.equal(newest(whole)["weights"]["network.weight"], earlier)


def test_the_task_names_the_run_and_its_scores_and_the_learner_its_metrics(tmp_path, monkeypatch, refused):
    monkeypatch.chdir(tmp_path)
    folder = train(TemporalDifference, total_steps=96)
    assert folder.name == "Ring-depth2-seed0"
    rows = read_rows(folder / "metrics.csv")
    assert list(rows[0]) == ["step", "seconds", "steps_per_second", "games", "score", "td_error"]
    assert all(float(row["td_error"]) > 0 for row in rows)
    scores = [float(row["score"]) for row in read_rows(folder / "games.csv")]
    assert max(scores) > 0 and all(score % 10 == 0 for score in scores)
    command("plot", folder)
    assert (tmp_path / "plot.png").exists()
    assert "is a run of Ring, not of Breakout" in refused("train", "--resume", folder)


def test_games_are_played_with_no_checkpoint(tmp_path):
    task = Ring(Settings(), torch.device("cpu"))
    parts = task, lambda seed: TreeExpansionTransform(2), SoftTreeMaxActor(task.make_network(None))
    games = play_games(*parts, episodes=5, num_envs=2, seed=0)
    assert (len(games.scores), games.unfinished) == (5, 0) and max(games.scores) >= 10
    with pytest.raises(UsageError, match="Ring has no picture"):
        play_games(*parts, episodes=1, num_envs=1, seed=0, video=tmp_path / "ring.mp4")
