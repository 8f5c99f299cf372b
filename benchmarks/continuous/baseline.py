"""PPO from TorchRL's stock parts, with the usual MuJoCo settings.

Normalised observations and rewards, two tanh layers of 64, a spread that does not depend on the state, and
ten epochs of minibatches of 64 on each 2,048 steps. Those come from eight envs, which is far faster than one.
"""

import gymnasium
import torch
from gymnasium.wrappers import ClipReward, NormalizeReward
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torch import nn
from torchrl.collectors import Collector
from torchrl.data import Categorical
from torchrl.envs import ClipTransform, Compose, DoubleToFloat, GymWrapper, TransformedEnv, VecNormV2
from torchrl.modules import MLP, ProbabilisticActor, TanhNormal, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

NUM_ENVS, BATCH, MINIBATCH, EPOCHS = 8, 2048, 64, 10
REWARD_WRAPPERS = NormalizeReward, lambda env: ClipReward(env, -10, 10)


def network(inputs, outputs, last_gain):
    net = MLP(inputs, outputs, num_cells=[64, 64], activation_class=nn.Tanh)
    for layer in list(net)[::2]:
        nn.init.orthogonal_(layer.weight, last_gain if layer is net[-1] else 2**0.5)
        nn.init.zeros_(layer.bias)
    return net


def continuous_actor(inputs, spec):
    policy = nn.Sequential(
        network(inputs, len(spec.low), 0.01), AddStateIndependentNormalScale(len(spec.low))
    )
    return ProbabilisticActor(
        TensorDictModule(policy, ["observation"], ["loc", "scale"]),
        in_keys=["loc", "scale"],
        distribution_class=TanhNormal,
        distribution_kwargs={"low": spec.low, "high": spec.high},
        return_log_prob=True,
    )


def discrete_actor(inputs, spec):
    return ProbabilisticActor(
        TensorDictModule(network(inputs, spec.n, 0.01), ["observation"], ["logits"]),
        in_keys=["logits"],
        distribution_class=torch.distributions.Categorical,
        return_log_prob=True,
    )


def vector_env(name, count, wrappers=()):
    envs = gymnasium.make_vec(name, count, "sync", {"autoreset_mode": "Disabled"}, wrappers)
    return GymWrapper(envs, categorical_action_encoding=True)


def make_env(name, count, normaliser, wrappers=()):
    clip = ClipTransform(["observation"], low=-10, high=10)
    return TransformedEnv(vector_env(name, count, wrappers), Compose(normaliser, clip, DoubleToFloat()))


class PPO:
    def __init__(self, name, seed):
        torch.manual_seed(seed)
        # With a decay below 1, VecNormV2 overestimates the spread of what is far from 0, such as a height.
        self.name, self.normaliser = (
            name,
            VecNormV2(["observation"], decay=1.0, eps=1e-2, reduce_batch_dims=True),
        )
        env = make_env(name, NUM_ENVS, self.normaliser, REWARD_WRAPPERS)
        env.set_seed(seed)
        inputs, spec = env.observation_spec["observation"].shape[-1], env.action_spec_unbatched
        self.actor = (discrete_actor if isinstance(spec, Categorical) else continuous_actor)(inputs, spec)
        self.env, self.critic = env, ValueOperator(network(inputs, 1, 1.0))
        self.advantage = GAE(gamma=0.99, lmbda=0.95, value_network=self.critic)
        self.loss = ClipPPOLoss(
            self.actor,
            self.critic,
            clip_epsilon=0.2,
            entropy_bonus=False,
            critic_coeff=0.5,
            loss_critic_type="l2",
            normalize_advantage=True,
            functional=False,
        )
        self.optimiser = torch.optim.Adam(self.loss.parameters(), lr=3e-4, eps=1e-5)
        self.batches = iter(
            Collector(env, self.actor, frames_per_batch=BATCH, auto_register_policy_transforms=False)
        )
        self.steps = 0

    def learn_one_batch(self):
        batch = next(self.batches)
        for _ in range(EPOCHS):
            with torch.no_grad():
                steps = self.advantage(batch).reshape(-1)
            for rows in torch.randperm(BATCH).split(MINIBATCH):
                losses = self.loss(steps[rows])
                self.optimiser.zero_grad()
                (losses["loss_objective"] + losses["loss_critic"]).backward()
                nn.utils.clip_grad_norm_(self.optimiser.param_groups[0]["params"], 0.5)
                self.optimiser.step()
        self.steps += BATCH

    def test_env(self, count):
        return make_env(self.name, count, self.normaliser.frozen_copy())
