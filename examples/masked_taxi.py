"""Learns Gymnasium's Taxi, whose info marks the legal actions. No illegal move is played or simulated.

python examples/masked_taxi.py
"""

import torch
from gymnasium.envs.toy_text import TaxiEnv
from tensordict import TensorDictBase
from torchrl.collectors import Collector
from torchrl.data import Binary
from torchrl.envs import EnvBase, GymEnv, default_info_dict_reader

from torchrl_stm import ForwardModel, Outcomes, SoftTreeMaxActor, TreeExpansionTransform, TreeValueLoss


class TaxiModel(ForwardModel):
    """Taxi's own table. With no model the tree copies the env, which gives the same trees far more slowly."""

    num_actions = 6
    reusable = True

    def __init__(self, taxi: TaxiEnv) -> None:
        # [state, action, (next state, reward, terminated)]
        self.table = torch.tensor([[ways[0][1:] for ways in taxi.P[state].values()] for state in range(500)])
        self.masks = torch.tensor([taxi.action_mask(state).tolist() for state in range(500)])

    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> torch.Tensor:
        return tensordict["observation"].reshape(1)

    def step(self, states: torch.Tensor, actions: torch.Tensor) -> Outcomes:
        reached, rewards, terminated = self.table[states, actions].unbind(1)
        return Outcomes(reached, reached, rewards, terminated.bool(), masks=self.masks[reached])

    def merge_key(self, states: torch.Tensor) -> torch.Tensor:
        return states


def make_env(*, copied: bool = False, depth: int = 4) -> EnvBase:
    env = GymEnv("Taxi-v4", categorical_action_encoding=True)
    # The tree finds the mask by this entry's name.
    env.set_info_dict_reader(default_info_dict_reader(["action_mask"], spec=[Binary(6)]))
    model = None if copied else TaxiModel(env.unwrapped)
    return env.append_transform(TreeExpansionTransform(depth, gamma=0.95, model=model))


def train(batches: int = 25, batch_size: int = 200) -> list[float]:
    """Returns each batch's mean reward a step."""
    torch.manual_seed(0)
    env = make_env()
    env.set_seed(0)
    values = torch.nn.Embedding.from_pretrained(torch.zeros(500, 1), freeze=False)
    actor, loss = SoftTreeMaxActor(values, variant="exponentiated", beta=5.0), TreeValueLoss(values)
    optimiser = torch.optim.Adam(loss.parameters(), 0.3, betas=(0.0, 0.9))
    rewards = []
    for batch in Collector(env, actor, frames_per_batch=batch_size, total_frames=batches * batch_size):
        for _ in range(16):
            optimiser.zero_grad()
            loss(batch)["loss_value"].backward()
            optimiser.step()
        rewards.append(float(batch["next", "reward"].mean()))
        print(f"reward a step {rewards[-1]:6.2f}, passengers delivered {batch['next', 'terminated'].sum()}")
    return rewards


if __name__ == "__main__":
    train()
