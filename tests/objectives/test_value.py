import gymnasium
import numpy as np
import pytest
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torch.testing import assert_close
from torchrl.data import LazyTensorStorage, ReplayBuffer
from torchrl.envs import GymEnv, GymWrapper, StepCounter, TransformedEnv

from torchrl_stm import CompactTrees, TabularEnv, TreeExpansionTransform, TreeValueLoss, TreeView


def cartpole_steps(*, one_hot=False, count=60):
    env = TransformedEnv(GymEnv("CartPole-v1", categorical_action_encoding=not one_hot), StepCounter(15))
    env.append_transform(TreeExpansionTransform(3, hold=2, gamma=0.9)).set_seed(0)
    steps = env.rollout(count, break_when_any_done=False)
    assert steps["next", "terminated"][:-1].any() and steps["next", "truncated"][:-1].any()
    return steps


def plain_loop(steps, critic, lmbda):
    targets = []
    for time in reversed(range(len(steps))):
        step, tree = steps[time], TreeView(steps[time]["tree"])
        returns = tree.rewards + 0.9**3 * critic(tree.observations())[:, 0] * ~tree.terminated
        q = [returns[tree.probabilities[:, action] > 0].max().item() for action in range(2)]
        taken = q[step["action"].argmax() if step["action"].ndim else step["action"]]
        if step["next", "terminated"]:
            target = max(q) + lmbda * (step["next", "reward"].item() - taken)
        elif step["next", "done"] or not targets:
            target = max(q)
        else:
            target = max(q) + lmbda * (step["next", "reward"].item() + 0.9 * targets[0] - taken)
        targets.insert(0, target)
    return torch.tensor(targets)[:, None]


@pytest.mark.parametrize(("lmbda", "one_hot"), [(0.0, False), (0.7, True), (1.0, False)])
def test_targets_loss_and_gradients_equal_a_plain_loop(lmbda, one_hot):
    steps, critic = cartpole_steps(one_hot=one_hot, count=120), nn.Linear(4, 1)
    steps["next", "reward"] += torch.randn(len(steps), 1)  # as if the model were wrong
    expected = plain_loop(steps, critic, lmbda)
    loss = TreeValueLoss(TensorDictModule(critic, ["observation"], ["state_value"]), lmbda=lmbda)
    assert_close(loss.value_target(steps), expected)
    found, wanted = loss(steps)["loss_value"], (critic(steps["observation"]) - expected).square().mean()
    assert_close(*([each, *torch.autograd.grad(each, critic.parameters())] for each in (found, wanted)))

    rows = steps.view(4, 30)
    assert_close(loss.value_target(rows), torch.stack([plain_loop(row, critic, lmbda) for row in rows]))


@pytest.mark.parametrize(("depth", "lmbda", "spread"), [(1, 0.0, 3), (3, 0.0, 3), (2, 0.8, 1e6)])
def test_fitting_the_targets_of_random_play_is_value_iteration(depth, lmbda, spread):
    transitions = torch.rand(4, 2, 4, dtype=torch.float64).mul(spread).softmax(-1)
    rewards, optimal = torch.randn(4, 2, dtype=torch.float64), torch.zeros(4, dtype=torch.float64)
    for _ in range(200):
        optimal = (rewards + 0.7 * transitions @ optimal).amax(-1)

    env = TransformedEnv(
        TabularEnv(transitions, rewards, num_envs=32), TreeExpansionTransform(depth, gamma=0.7)
    )
    steps, critic = env.rollout(3), nn.Embedding(4, 1, dtype=torch.float64)
    loss, states = TreeValueLoss(critic, lmbda=lmbda), steps["observation"].flatten()
    for _ in range(60):
        targets = loss.value_target(steps).flatten()
        critic.weight.data[:, 0] = torch.stack([targets[states == state].mean() for state in range(4)])
    assert_close(critic.weight.data[:, 0], optimal)
    assert loss(steps)["loss_value"] < 1e-12


def test_keys_can_be_renamed_and_padding_is_left_out():
    steps, critic = cartpole_steps(count=120), nn.Linear(4, 1)
    expected = TreeValueLoss(critic)(steps)["loss_value"]
    steps["next", "done"][-1] = True
    padded = torch.cat([steps, steps[:7].clone().zero_()]).set("real", torch.arange(127) < 120)
    loss = TreeValueLoss(TensorDictModule(critic, ["seen"], ["v"]))
    loss.set_keys(tree="future", value="v", mask="real")
    assert_close(loss(padded.rename_key_("tree", "future"))["loss_value"], expected)


def test_bad_arguments_are_refused():
    steps = cartpole_steps(count=120)
    with pytest.raises(ValueError, match="lmbda must be"):
        TreeValueLoss(nn.Linear(4, 1), lmbda=1.5)
    with pytest.raises(TypeError, match="critic must be a module"):
        TreeValueLoss("critic")
    with pytest.raises(ValueError, match="last dimension is time"):
        TreeValueLoss(nn.Linear(4, 1))(steps[0])
    with pytest.raises(ValueError, match="one value for each observation"):
        TreeValueLoss(nn.Linear(4, 2))(steps)


class Dials(gymnasium.Env):
    """Two choices, of which the second may not be 2. The reward names the action."""

    action_space = gymnasium.spaces.MultiDiscrete([2, 3])
    observation_space = gymnasium.spaces.Dict(
        a=gymnasium.spaces.Box(0, 9, (1,)),
        b=gymnasium.spaces.Box(0, 9, (1,)),
        action_mask=gymnasium.spaces.Box(0, 1, (5,), bool),
    )

    def reset(self, *, seed=None, options=None):
        return self.step([0, 0])[0], {}

    def step(self, action):
        seen = {
            "a": np.float32(action[:1]),
            "b": np.float32(action[1:]),
            "action_mask": np.bool([1, 1, 1, 1, 0]),
        }
        return seen, 3.0 * action[0] + action[1], False, False, {}


def test_targets_count_legal_combinations_and_read_several_entries():
    env = GymWrapper(Dials(), categorical_action_encoding=True)
    env = env.append_transform(TreeExpansionTransform(1, gamma=0.5))
    actions = iter(torch.tensor([[0, 1], [1, 0], [1, 2], [0, 0]]))
    steps = env.rollout(4, TensorDictModule(lambda: next(actions), [], ["action"]))
    buffer = ReplayBuffer(storage=(storage := LazyTensorStorage(4)), transform=CompactTrees(storage))
    buffer.extend(steps)
    loss = TreeValueLoss(TensorDictModule(lambda a, b: 2 * a + 4 * b, ["a", "b"], ["state_value"]), lmbda=1.0)
    # Q(a, b) = 4a + 3b, at most 7. The third action is illegal, so nothing is taken from its step.
    second = 7 + (3 + 0.5 * 7 - 4)
    expected = torch.tensor([7 + (1 + 0.5 * second - 3), second, 7, 7])
    assert_close(loss.value_target(buffer[:])[:, 0], expected)
    assert_close(loss(buffer[:])["loss_value"], (torch.tensor([0, 4, 2, 10]) - expected).square().mean())
