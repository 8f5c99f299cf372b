"""SoftTreeMax with PPO. With replay, the critic also learns from stored trees."""

import contextlib
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Self

import torch
from tensordict import TensorDictBase
from torch import Tensor, nn
from torchrl.envs import Transform, TransformedEnv
from torchrl.objectives import ClipPPOLoss

from torchrl_stm.actor import SoftTreeMaxActor
from torchrl_stm.objectives import RollingTreeLoss, SoftTreeMaxPPOLoss, TreeValueLoss
from torchrl_stm.training.errors import UsageError
from torchrl_stm.training.learners.advantages import Advantages, minibatches
from torchrl_stm.training.learners.metrics import tree_metrics, variance_metrics
from torchrl_stm.training.learners.numerics import FiniteScores, forget_faded_moments
from torchrl_stm.training.learners.optimiser import (
    average_gradients,
    check_norm,
    load_moments,
    make_adam,
    saved_moments,
)
from torchrl_stm.training.learners.replay import STEP_BYTES, Replay
from torchrl_stm.training.loop.heads import Head
from torchrl_stm.training.loop.learner import Learner, LearnerState
from torchrl_stm.training.loop.progress import Run
from torchrl_stm.training.loop.task import Task
from torchrl_stm.training.loop.treeless import Actor, NoTree, ProposalActor
from torchrl_stm.training.loop.weights import load_weights, named_weights, saved_weights
from torchrl_stm.training.settings import Settings
from torchrl_stm.training.store.folder import FIRST_METRICS
from torchrl_stm.transform import TreeExpansionTransform


class PPOLearner(Learner):
    """Owns the optimiser and the replay buffer. `loss` is PPO's, and its critic shares the leaf network."""

    metric_names = FIRST_METRICS

    def __init__(self, run: Run, env: TransformedEnv, actor: Actor, loss: ClipPPOLoss) -> None:
        settings = run.settings
        if actor.leaf_net is None:
            raise ValueError("the actor has no leaf network, so there is nothing to train")
        self.run, self.actor, self.network, self.loss = run, actor, actor.leaf_net, loss
        self._weights = named_weights(self.network, actor)
        if set(loss.critic_network.parameters()) - set(self._weights.values()):
            raise ValueError("the critic has parameters outside the leaf network, which would not be trained")
        self.optimizer = make_adam(self._weights, settings.learning_rate)
        self.replay = Replay(run, env) if settings.replay_ratio else None
        self.advantages = Advantages(loss.critic_network, gamma=settings.gamma, lmbda=settings.gae_lambda)
        self._tree_loss = TreeValueLoss(run.task.make_critic(self.network), lmbda=settings.tree_lambda)
        self._finite = FiniteScores()
        heads = [part for part in loss.actor_network.module if "logits" in part.out_keys]
        if isinstance(actor, SoftTreeMaxActor):
            heads += [actor.logits_module.root_net, actor.logits_module]
        self._proposal_loss = None
        if settings.candidates:
            heads.append(self.network.policy_head)
            if settings.depth:  # PPO chooses among the candidates, and has no say in how they are drawn.
                self._proposal_loss = RollingTreeLoss(Head(self.network, "proposal"), None, n_steps=1)
        for module in {self.network, *heads}:
            if module is not None:
                module.register_forward_hook(self._finite)
        self._metrics: dict[str, float] = {}
        last_epoch = settings.batch_size // settings.minibatch_size
        self._losses: dict[str, deque[Tensor]] = defaultdict(lambda: deque(maxlen=last_epoch))

    @staticmethod
    def make_tree(settings: Settings, network: nn.Module | None, seed: int = 0) -> Transform:
        if settings.candidates and not settings.depth:
            return NoTree()
        return TreeExpansionTransform(
            depth=settings.depth,
            hold=settings.hold,
            gamma=settings.gamma,
            max_width=settings.max_width,
            prune=settings.prune,
            scorer=network if settings.prune_by == "network" else None,
            candidates=settings.candidates,
            proposal=Head(network, "proposal") if settings.candidates and network is not None else None,
            store_next=settings.critic == "tree",
            seed=seed,
        )

    @staticmethod
    def make_actor(task: Task, network: nn.Module) -> Actor:
        settings = task.settings
        if settings.candidates and not settings.depth:
            return ProposalActor(network)
        return SoftTreeMaxActor(
            network,
            variant=settings.variant,
            beta=settings.beta,
            learn_beta=settings.learn_beta,
            probability_floor=settings.probability_floor,
            root_mix=settings.root_mix,
            learn_root_mix=settings.root_mix > 0,
            root_net=task.make_root_net(network) if settings.has_root_net else None,
        )

    @staticmethod
    def trees_in_memory(settings: Settings) -> int:
        """The tree critic keeps each step's next tree too."""
        return Learner.trees_in_memory(settings) * (2 if settings.critic == "tree" else 1)

    @staticmethod
    def replay_bytes(settings: Settings, observation_bytes: int) -> dict[str, int]:
        return {"replay_size": STEP_BYTES * settings.replay_size} if settings.replay_ratio else {}

    @classmethod
    def create(cls, run: Run, env: TransformedEnv, network: nn.Module, actor: Actor) -> Self:
        settings = run.settings
        loss = SoftTreeMaxPPOLoss(
            actor.get_policy_head() if settings.trains_head else actor,
            run.task.make_critic(network, best_leaf=settings.critic == "tree"),
            entropy_coeff=settings.entropy_coeff,
            critic_coeff=settings.critic_coeff,
            normalize_advantage=True,
            functional=False,
        )
        return cls(run, env, actor, loss)

    def begin_batch(self) -> None:
        settings = self.run.settings
        scale = self.run.remaining if settings.anneal else 1.0
        self.optimizer.param_groups[0]["lr"] = scale * settings.learning_rate
        self.loss.clip_epsilon.fill_(scale * settings.clip_epsilon)
        if self.replay is not None:
            self.replay.begin_batch()

    def update(self, batch: TensorDictBase) -> None:
        settings = self.run.settings
        batch = self.measure(self.advantages(batch))
        if self._proposal_loss is not None:
            played = self._proposal_loss.prepare(batch)
            for rows in torch.randperm(len(played)).split(settings.minibatch_size):
                self.descend(self._proposal_loss, played[rows])
        for _ in range(settings.epochs):
            for steps in minibatches(batch, settings.minibatch_size):
                self.descend(self.loss, steps)
        self.learn_from_replay(batch)

    def measure(self, batch: TensorDictBase) -> TensorDictBase:
        """Takes the metrics of a fresh batch that has its advantages, and returns it."""
        self._finite.check()
        self._metrics = tree_metrics(batch)
        if self.run.row_is_due:
            self._metrics |= variance_metrics(self.actor, batch, self.run.settings.variance_samples)
        return batch

    def learn_from_replay(self, batch: TensorDictBase, max_norm: float | None = None) -> None:
        """Stores the batch, and trains the critic on stored trees. Without replay it does nothing."""
        if self.replay is not None:
            self.replay.extend(batch)
            for _ in range(self.run.settings.replay_updates):
                self.descend(self._tree_loss, self.replay.sample(), max_norm)

    def descend(
        self,
        loss: Callable[[TensorDictBase], TensorDictBase],
        steps: TensorDictBase,
        max_norm: float | None = None,
    ) -> TensorDictBase:
        """One optimiser step, on all ranks, down the sum of the `"loss..."` entries of `loss(steps)`."""
        with self.sharing_features():
            losses = loss(steps)
        parts = [value for name, value in losses.to_dict().items() if name.startswith("loss")]
        total = torch.stack(parts).sum()
        self.optimizer.zero_grad()
        if total.requires_grad:  # A policy that is the critic's values alone has no weights of its own.
            total.backward()
        self.average_gradients(total)
        weights = self.optimizer.param_groups[0]["params"]
        self.record(losses, nn.utils.clip_grad_norm_(weights, max_norm or self.run.settings.max_grad_norm))
        self.optimizer.step()
        return losses.detach()

    def sharing_features(self) -> contextlib.AbstractContextManager:
        """For one loss: where the actor and the critic both see the root, the network passes over it once."""
        settings, sharing = self.run.settings, getattr(self.network, "sharing_features", None)
        both_see_root = (settings.depth == 0 or settings.root_mix > 0) and settings.critic == "root"
        return sharing() if sharing and both_see_root else contextlib.nullcontext()

    def average_gradients(self, total: Tensor) -> None:
        """Gives every weight the ranks' mean gradient. Stops the run if the loss `total` is not finite."""
        self._finite.check()
        average_gradients(self.optimizer, self.run.ranks, total)

    def record(self, losses: TensorDictBase, grad_norm: Tensor) -> None:
        """Notes an update for the metrics, before its step. Stops the run if `grad_norm` is not finite."""
        check_norm(grad_norm)
        logged = (
            {"loss_critic": losses["loss_value"]}
            if "loss_value" in losses
            else losses.to_dict() | {"grad_norm": grad_norm}
        )
        for name, value in logged.items():
            self._losses[name].append(value.detach().mean())

    def finish_batch(self) -> dict[str, float]:
        forget_faded_moments(self.optimizer)
        means = {name: float(torch.stack(list(values)).mean()) for name, values in self._losses.items()}
        self._losses.clear()
        current = {"beta": float(self.actor.beta), "learning_rate": self.optimizer.param_groups[0]["lr"]}
        return self._metrics | means | current

    def state_dict(self) -> LearnerState:
        return LearnerState(
            weights=saved_weights(self.network, self.actor),
            optimizer=saved_moments(self.optimizer, self._weights),
            replay=None if self.replay is None else self.replay.state_dict(self.run.ranks.count),
        )

    def load_state_dict(self, state: LearnerState) -> None:
        load_weights(self.network, self.actor, state["weights"])
        load_moments(self.optimizer, self._weights, state["optimizer"])
        if self.replay is not None:
            if state["replay"] is None:
                raise UsageError("the checkpoint has no replay buffer, though its settings ask for one")
            self.replay.load_state_dict(state["replay"])
