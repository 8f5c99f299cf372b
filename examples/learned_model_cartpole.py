"""SoftTreeMax-PPO on CartPole, with trees grown by a model that is learned along the way.

The tree never touches the real env: it steps a `ModelBasedEnvBase` whose network is fitted to the
steps collected so far.
"""

from dataclasses import dataclass

import torch
import tyro
from tensordict import TensorDictBase
from tensordict.nn import TensorDictModule
from torch import Tensor, nn
from torchrl.collectors import Collector
from torchrl.data import LazyTensorStorage, ReplayBuffer
from torchrl.envs import Compose, EnvBase, GymEnv, ModelBasedEnvBase, RewardSum, SerialEnv, TransformedEnv
from torchrl.modules import MLP
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from torchrl_stm import SoftTreeMaxActor, TreeExpansionTransform

GAMMA = 0.98
# The usual size of the cart's position and speed, and of the pole's angle and angular speed.
SCALE = torch.tensor([1.0, 1.0, 0.1, 1.0])


@dataclass
class Flags:
    """Train on CartPole with a learned forward model."""

    depth: int = 3
    """The steps that the model looks ahead."""
    total_steps: int = 8_192
    """Real steps, over all envs."""
    seed: int = 0
    """Seeds the networks, the envs and the actions."""


class Network(MLP):
    def __init__(self, outputs: int) -> None:
        super().__init__(in_features=4, out_features=outputs, num_cells=[64, 64])

    def forward(self, observation: Tensor) -> Tensor:
        return super().forward(observation / SCALE)


class Dynamics(nn.Module):
    """Predicts each action's change of the observation, reward and logit of termination."""

    def __init__(self) -> None:
        super().__init__()
        self.network = Network((2, 6))

    def predict(self, observation: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        chosen = self.network(observation)[torch.arange(len(action)), action]
        change, reward, end_logit = chosen.split([4, 1, 1], -1)
        return observation + 0.2 * SCALE * change, reward, end_logit

    def forward(self, observation: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        reached, reward, end_logit = self.predict(observation, action)
        return reached, reward, end_logit > 0

    def loss(self, steps: TensorDictBase) -> Tensor:
        reached, reward, end_logit = self.predict(steps["observation"], steps["action"])
        real = steps["next"]
        return (
            ((reached - real["observation"]) / (0.2 * SCALE)).square().mean()
            + (reward - real["reward"]).square().mean()
            + nn.functional.binary_cross_entropy_with_logits(end_logit, real["terminated"].float())
        )


class LearnedCartPole(ModelBasedEnvBase):
    def __init__(self, dynamics: Dynamics, real: EnvBase) -> None:
        outputs = ["observation", "reward", "terminated"]
        super().__init__(TensorDictModule(dynamics, ["observation", "action"], outputs))
        self.set_specs_from_env(real)

    def _reset(self, tensordict: TensorDictBase | None = None, **kwargs: object) -> TensorDictBase:
        return self.observation_spec.zero()


def make_cartpole() -> EnvBase:
    return GymEnv("CartPole-v1", categorical_action_encoding=True)


def main(flags: Flags) -> list[float]:
    """Returns the score of every episode, in the order in which they ended."""
    torch.manual_seed(flags.seed)
    dynamics = Dynamics()

    # The transform shares the model's weights, so each tree uses the newest ones.
    model = LearnedCartPole(dynamics, make_cartpole())
    expansion = TreeExpansionTransform(flags.depth, gamma=GAMMA, model=model)
    env = TransformedEnv(SerialEnv(8, make_cartpole), Compose(RewardSum(), expansion))
    env.set_seed(flags.seed)

    actor = SoftTreeMaxActor(Network(1))
    critic = TensorDictModule(Network(1), ["observation"], ["state_value"])
    advantage = GAE(gamma=GAMMA, lmbda=0.9, value_network=critic)
    ppo = ClipPPOLoss(actor, critic, entropy_bonus=False, normalize_advantage=True)
    optimiser = torch.optim.Adam(ppo.parameters(), lr=2e-3)
    model_optimiser = torch.optim.Adam(dynamics.parameters(), lr=5e-3)
    memory = ReplayBuffer(storage=LazyTensorStorage(flags.total_steps), batch_size=256)
    collector = Collector(
        env,
        actor,
        frames_per_batch=512,
        total_frames=flags.total_steps,
        auto_register_policy_transforms=False,
    )

    scores: list[float] = []
    for batch in collector:
        memory.extend(batch.exclude("tree").reshape(-1))
        for _ in range(30):
            model_loss = dynamics.loss(memory.sample())
            descend(model_optimiser, model_loss)

        with torch.no_grad():
            steps = advantage(batch).reshape(-1)
        for _ in range(5):
            for rows in torch.randperm(len(steps)).split(128):
                losses = ppo(steps[rows])
                descend(optimiser, losses["loss_objective"] + losses["loss_critic"])

        ended = batch["next"].transpose(0, 1)
        scores += ended["episode_reward"][ended["done"]].tolist()
        score = torch.tensor(scores[-10:]).mean()
        print(
            f"{len(memory):6} steps, score of the last 10 episodes {score:5.1f}, model loss {model_loss:.4f}"
        )
    collector.shutdown()
    return scores


def descend(optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()


if __name__ == "__main__":
    main(tyro.cli(Flags))
