"""A rolling tree plays, and its guide learns from the steps that it played."""

import math
from collections import defaultdict
from typing import Self, cast

import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor, nn
from torchrl.data import LazyTensorStorage, ReplayBuffer
from torchrl.envs import Transform, TransformedEnv

from torchrl_stm.actor import SoftTreeMaxActor
from torchrl_stm.objectives import RollingTreeLoss
from torchrl_stm.training.errors import UsageError
from torchrl_stm.training.learners.metrics import tree_metrics
from torchrl_stm.training.learners.numerics import FiniteScores, forget_faded_moments
from torchrl_stm.training.learners.optimiser import (
    average_gradients,
    check_norm,
    load_moments,
    make_adam,
    saved_moments,
)
from torchrl_stm.training.loop.guide import Guide
from torchrl_stm.training.loop.heads import Head
from torchrl_stm.training.loop.learner import Learner, LearnerState
from torchrl_stm.training.loop.progress import Run
from torchrl_stm.training.loop.task import Task
from torchrl_stm.training.loop.treeless import Actor, NoTree, ProposalActor
from torchrl_stm.training.loop.weights import load_weights, named_weights, saved_weights
from torchrl_stm.training.settings import Settings
from torchrl_stm.transform import RollingTreeTransform, TreeExpansionTransform
from torchrl_stm.tree.entry.layout import Steps
from torchrl_stm.tree.settings import ROLLING_OPTIONS

# So high that one point outweighs any number of paths: the first action is that of the best leaf.
_ACTOR_BETA = 1e4
_REWARDS = ("ahead", "reward")
# Of one step: what is stored beside its observations, how much one of those grows as the network's input, and
# the hidden layers that its gradient needs.
_STEP_BYTES, _INPUT_GROWTH, _ACTIVATIONS = 16, 32, 4


def best_leaf_actor() -> SoftTreeMaxActor:
    return SoftTreeMaxActor(variant="exponentiated", beta=_ACTOR_BETA)


class RollingLearner(Learner):
    """Owns the optimiser, and a buffer of the steps that `RollingTreeLoss.prepare` gives."""

    metric_names = (
        *("loss_behaviour", "loss_value", "grad_norm", "value_scale", "learning_rate"),
        *("tree_simulator_steps", "tree_leaves"),
    )
    network: Guide

    def __init__(self, run: Run, guide: Guide, actor: Actor) -> None:
        settings = run.settings
        self.run, self.network, self.actor = run, guide, actor
        self._weights = named_weights(guide, actor)
        self.optimizer = make_adam(self._weights, settings.learning_rate)
        self.loss = RollingTreeLoss(
            guide if settings.explore < 1 else None,
            Head(guide, "scaled_value") if settings.critic_coeff else None,
            gamma=settings.gamma,
            n_steps=settings.n_steps,
        )
        capacity = math.ceil(settings.replay_size / settings.batch_size) * settings.batch_size
        self.replay = ReplayBuffer(storage=LazyTensorStorage(capacity), batch_size=settings.minibatch_size)
        self._finite = FiniteScores()
        for head in guide.policy_head, guide.value_head:
            head.register_forward_hook(self._finite)
        self._metrics: dict[str, float] = {}

    @staticmethod
    def make_tree(settings: Settings, network: nn.Module | None, seed: int = 0) -> Transform:
        if settings.depth == 0:
            return NoTree() if settings.candidates else TreeExpansionTransform(0, seed=seed)
        options = {name: getattr(settings, name) for name in (*ROLLING_OPTIONS, "candidates")}
        if network is not None and settings.explore < 1:
            discrete = {"behaviour": network, "explore": settings.explore}
            options |= {"proposal": network} if settings.candidates else discrete
        if network is not None and settings.critic_coeff:
            options |= {"scorer": cast(Guide, network).value}
        return RollingTreeTransform(**options, seed=seed)

    @staticmethod
    def make_actor(task: Task, network: nn.Module) -> Actor:
        if task.settings.depth:
            return best_leaf_actor()
        return ProposalActor(network) if task.settings.candidates else SoftTreeMaxActor(network)

    @staticmethod
    def replay_bytes(settings: Settings, observation_bytes: int) -> dict[str, int]:
        learned = _INPUT_GROWTH * observation_bytes + 4 * _ACTIVATIONS * settings.hidden_size
        return {
            "replay_size": (2 * observation_bytes + _STEP_BYTES) * settings.replay_size,
            "minibatch_size": learned * settings.minibatch_size,
        }

    @classmethod
    def create(cls, run: Run, env: TransformedEnv, network: nn.Module, actor: Actor) -> Self:
        return cls(run, cast(Guide, network), actor)

    def begin_batch(self) -> None:
        settings = self.run.settings
        share = self.run.remaining if settings.anneal else 1.0
        self.optimizer.param_groups[0]["lr"] = share * settings.learning_rate

    def update(self, batch: TensorDictBase) -> None:
        settings = self.run.settings
        self._finite.check()
        self._store(batch)
        logged = defaultdict(list)
        for _ in range(math.ceil(settings.replay_ratio * settings.batch_size / settings.minibatch_size)):
            for name, value in self._descend(self.replay.sample().to(self.run.device)).items():
                logged[name].append(value)
        self._metrics = tree_metrics(batch, skipped=settings.hold) | {
            name: float(torch.stack(values).mean()) for name, values in logged.items()
        }

    def _store(self, batch: TensorDictBase) -> None:
        """Also sets the guide's scale to the root mean square of the stored sums of rewards."""
        guide, steps = self.network, batch.exclude("tree").copy()
        if price := self.run.task.price_of_a_life:
            # The tree's price would drown all points, so the value's is one unit.
            lost = steps["next", "terminated"]
            steps["next", "reward"] = steps["next", "reward"] + price * lost - guide.scale * lost
        prepared = self.loss.prepare(steps)
        if self.run.settings.candidates:
            # Only there is the guide asked. Inside a stretch, a held action is seldom the best to begin with.
            starts = batch["tree", "steps"][..., Steps.TO_LEAVES] == self.run.settings.depth
            prepared = prepared[starts.flatten()]
        if len(prepared):
            self.replay.extend(prepared.to("cpu"))
        if not self.run.settings.critic_coeff:
            return
        squares = self.replay[:][_REWARDS].square().mean().to(self.run.device)
        self.run.ranks.average_([squares])
        guide.rescale(squares.sqrt().where(squares > 0, guide.scale))

    def _descend(self, steps: TensorDictBase) -> dict[str, Tensor]:
        settings = self.run.settings
        steps[_REWARDS] = steps[_REWARDS] / self.network.scale
        with self.network.sharing_features():
            losses = self.loss(steps)
        total = losses.get("loss_behaviour", 0) + settings.critic_coeff * losses.get("loss_value", 0)
        self.optimizer.zero_grad()
        total.backward()
        self._finite.check()
        average_gradients(self.optimizer, self.run.ranks, total)
        grad_norm = nn.utils.clip_grad_norm_(self._weights.values(), settings.max_grad_norm)
        check_norm(grad_norm)
        self.optimizer.step()
        return losses.detach().to_dict() | {"grad_norm": grad_norm}

    def finish_batch(self) -> dict[str, float]:
        forget_faded_moments(self.optimizer)
        rate = self.optimizer.param_groups[0]["lr"]
        return self._metrics | {"value_scale": float(self.network.scale), "learning_rate": rate}

    def state_dict(self) -> LearnerState:
        # The buffer's own state holds its whole capacity, however little is in it.
        steps = self.replay[:].clone().to_dict() if len(self.replay) else None
        return LearnerState(
            weights=saved_weights(self.network, self.actor),
            optimizer=saved_moments(self.optimizer, self._weights),
            replay={"steps": steps, "writer": self.replay.writer.state_dict()},
        )

    def load_state_dict(self, state: LearnerState) -> None:
        load_weights(self.network, self.actor, state["weights"])
        load_moments(self.optimizer, self._weights, state["optimizer"])
        if (replay := state["replay"]) is None:
            raise UsageError("the checkpoint has no replay buffer, though its settings ask for one")
        self.replay.empty()
        if replay["steps"] is not None:
            self.replay.extend(TensorDict(replay["steps"], [len(replay["steps"]["ahead"]["reward"])]))
        self.replay.writer.load_state_dict(replay["writer"])
