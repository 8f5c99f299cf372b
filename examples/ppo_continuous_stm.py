"""SoftTreeMax on continuous actions: draw a few candidates, look ahead with each, and play a good one.

python examples/ppo_continuous_stm.py
python examples/ppo_continuous_stm.py --env Hopper-v5 --total-steps 50000    # needs torchrl-stm[mujoco]

The critic learns from replayed trees, the proposal from the candidates that the policy preferred, and the
policy's temperature by PPO.
"""

from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import gymnasium
import torch
import tyro
from matplotlib.figure import Figure
from tensordict import TensorDictBase
from tensordict.nn import TensorDictModule
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, Normal
from torchrl.collectors import Collector
from torchrl.data import Bounded, LazyTensorStorage, ReplayBuffer
from torchrl.envs import Compose, DoubleToFloat, EnvBase, GymEnv, GymWrapper, RewardSum, TransformedEnv
from torchrl.modules import MLP
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE
from tqdm import tqdm

from torchrl_stm import SoftTreeMaxActor, TreeExpansionTransform, TreeValueLoss, TreeView

SEQUENCE = 8  # The steps that each env adds to a batch. They are replayed together.


@dataclass
class Flags:
    """Train on a Gymnasium env with a bounded continuous action."""

    env: str = "Pendulum-v1"
    total_steps: int = 10_000
    seed: int = 0
    num_envs: int = 16
    candidates: int = 3
    hold: int = 3
    """The steps for which each candidate is simulated."""
    gamma: float = 0.97
    beta: float = 10.0
    min_spread: float = 0.5
    """The floor on the proposal's standard deviation, as a share of half the action's range."""
    updates: int = 8
    """Of the critic and of the proposal, after each batch."""
    lr: float = 4e-3
    curve: Path = Path("continuous_curve.png")


class Standardise(nn.Module):
    """Part of the networks, so that replayed trees are scaled like new ones."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.statistics = nn.BatchNorm1d(size, eps=1e-3, momentum=None, affine=False).eval()

    def update(self, observations: Tensor) -> None:
        self.statistics.train()(observations)
        self.statistics.eval()

    def forward(self, observations: Tensor) -> Tensor:
        return self.statistics(observations.flatten(0, -2)).view_as(observations).clamp(-10, 10)


class Network(nn.Module):
    def __init__(self, standardise: Standardise, inputs: int, outputs: int, scale: float = 1.0) -> None:
        super().__init__()
        norm = {"norm_class": nn.LayerNorm, "norm_kwargs": {"normalized_shape": 128}}
        self.standardise, self.scale = standardise, scale
        self.layers = MLP(inputs, outputs, num_cells=[128, 128], activation_class=nn.SiLU, **norm)
        nn.init.zeros_(self.layers[-1].weight)
        nn.init.zeros_(self.layers[-1].bias)

    def forward(self, observations: Tensor) -> Tensor:
        return self.scale * self.layers(self.standardise(observations))


class Proposal(nn.Module):
    """A normal distribution around a point within the bounds. The tree clamps its draws to them."""

    def __init__(self, network: Network, spec: Bounded, min_spread: float) -> None:
        super().__init__()
        self.network, self.min_spread = network, min_spread
        self.middle, self.radius = (spec.high + spec.low) / 2, (spec.high - spec.low) / 2

    def forward(self, observations: Tensor) -> Distribution:
        centre, spread = self.network(observations).chunk(2, -1)
        spread = self.min_spread + spread.sigmoid()
        return Independent(Normal(self.middle + self.radius * centre.tanh(), self.radius * spread), 1)


class Agent:
    def __init__(self, flags: Flags) -> None:
        self.flags, env = flags, GymEnv(flags.env)
        (inputs,), (actions,) = env.observation_spec["observation"].shape, env.action_spec.shape
        self.standardise = Standardise(inputs)
        self.value = Network(self.standardise, inputs, 1, scale=1 / (1 - flags.gamma))
        self.proposal = Proposal(
            Network(self.standardise, inputs, 2 * actions), env.action_spec, flags.min_spread
        )
        # A candidate's logit is beta times its path's rewards and the value of where that ends.
        self.actor = SoftTreeMaxActor(self.value, beta=flags.beta, learn_beta=True)

    def make_env(self, count: int) -> EnvBase:
        flags = self.flags
        tree = TreeExpansionTransform(
            flags.hold,
            hold=flags.hold,
            gamma=flags.gamma,
            candidates=flags.candidates,
            proposal=self.proposal,
        )
        envs = GymWrapper(gymnasium.make_vec(flags.env, count, "sync", {"autoreset_mode": "Disabled"}))
        return TransformedEnv(envs, Compose(DoubleToFloat(), RewardSum(), tree))


class Result(NamedTuple):
    agent: Agent
    episodes: list[tuple[int, float]]  # the step at which each ended, and its return
    steps: int
    simulator_steps: int


def proposal_loss(proposal: Proposal, steps: TensorDictBase) -> Tensor:
    """Maximum likelihood on the candidates, weighted by the policy that chose among them."""
    candidates = TreeView(steps["tree"]).actions.movedim(-2, 0)
    log_likelihoods = proposal(steps["observation"]).log_prob(candidates).movedim(0, -1)
    return -(steps["logits"].softmax(-1) * log_likelihoods).sum(-1).mean()


def descend(optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()


def train(flags: Flags) -> Result:
    torch.manual_seed(flags.seed)
    agent, batch_size = Agent(flags), flags.num_envs * SEQUENCE
    env = agent.make_env(flags.num_envs)
    env.set_seed(flags.seed)
    total = max(1, flags.total_steps // batch_size) * batch_size
    collector = Collector(
        env,
        agent.actor,
        frames_per_batch=batch_size,
        total_frames=total,
        auto_register_policy_transforms=False,
    )

    critic = TensorDictModule(agent.value, ["observation"], ["state_value"])
    advantage = GAE(gamma=flags.gamma, lmbda=0.95, value_network=critic, deactivate_vmap=True)
    ppo_loss = ClipPPOLoss(
        agent.actor, critic, entropy_bonus=False, normalize_advantage=True, functional=False
    )
    tree_loss = TreeValueLoss(agent.value)
    temperature = torch.optim.Adam([agent.actor.logits_module.log_beta], 0.01)
    networks = torch.optim.Adam(
        [*agent.value.parameters(), *agent.proposal.parameters()], flags.lr, fused=True
    )
    schedule = torch.optim.lr_scheduler.LinearLR(networks, 1.0, 0.1, total // batch_size)
    # The critic can use any old tree. The proposal would be held back by old candidates.
    replay = ReplayBuffer(storage=LazyTensorStorage(100_000 // SEQUENCE), batch_size=32)
    recent = ReplayBuffer(storage=LazyTensorStorage(2048 // SEQUENCE), batch_size=16)

    episodes, simulator_steps = [], 0
    with tqdm(total=total, unit="step") as bar:
        for index, batch in enumerate(collector):
            with torch.no_grad():
                advantage(batch)
            descend(temperature, ppo_loss(batch.reshape(-1))["loss_objective"])

            agent.standardise.update(batch["observation"].flatten(0, 1))
            outcomes = [("next", key) for key in ("reward", "done", "terminated")]
            replay.extend(batch.select("tree", "action", *outcomes))
            recent.extend(batch.select("tree", "observation", "logits"))
            for _ in range(flags.updates):
                value_loss = tree_loss(replay.sample())["loss_value"]
                descend(networks, value_loss + proposal_loss(agent.proposal, recent.sample()))
            schedule.step()

            returns = batch["next", "episode_reward"][batch["next", "done"]].tolist()
            episodes += [((index + 1) * batch_size, score) for score in returns]
            simulator_steps += int(TreeView(batch["tree"]).simulator_steps.sum())
            if returns:
                bar.set_postfix(score=f"{fmean(score for _, score in episodes[-flags.num_envs :]):.0f}")
            bar.update(batch_size)
    return Result(agent, episodes, total, simulator_steps)


def draw_curve(episodes: list[tuple[int, float]], flags: Flags) -> None:
    steps, returns = [step for step, _ in episodes], [score for _, score in episodes]
    means = [fmean(returns[: end + 1][-flags.num_envs :]) for end in range(len(returns))]
    figure = Figure(layout="constrained")
    axes = figure.subplots(subplot_kw={"title": flags.env, "xlabel": "steps", "ylabel": "return"})
    axes.plot(steps, returns, ".", alpha=0.3, label="training episodes")
    axes.plot(steps, means, label=f"mean of the last {flags.num_envs}")
    axes.legend()
    flags.curve.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(flags.curve)


if __name__ == "__main__":
    flags = tyro.cli(Flags)
    draw_curve(train(flags).episodes, flags)
    print(f"The learning curve is in {flags.curve}.")
