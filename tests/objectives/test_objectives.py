import pytest
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torch.testing import assert_close
from torchrl.collectors import Collector
from torchrl.envs import TransformedEnv
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from torchrl_stm import SoftTreeMaxActor, SoftTreeMaxPPOLoss, TabularEnv, TreeExpansionTransform


def random_mdp():
    torch.manual_seed(0)
    return TabularEnv(torch.randn(5, 3, 5).softmax(-1), torch.randn(5, 3), num_envs=4)


def parts(mdp, depth=3, **actor_options):
    states = len(mdp.rewards)
    network = nn.Embedding(states, 1)
    mdp.set_seed(0)
    env = TransformedEnv(mdp, TreeExpansionTransform(depth, max_width=60, prune="sample", scorer=network))
    critic = TensorDictModule(nn.Embedding(states, 1), ["observation"], ["state_value"])
    return env, SoftTreeMaxActor(network, **actor_options), critic


def batches(env, actor, critic, count):
    advantage = GAE(gamma=0.9, lmbda=0.95, value_network=critic)
    collector = Collector(
        env, actor, frames_per_batch=64, total_frames=64 * count, auto_register_policy_transforms=False
    )
    for batch in collector:
        with torch.no_grad():
            advantage(batch)
        yield batch.reshape(-1)


def total(losses):
    return losses["loss_objective"] + losses["loss_critic"] + losses["loss_entropy"]


@pytest.mark.parametrize("loss_class", [SoftTreeMaxPPOLoss, ClipPPOLoss])
@pytest.mark.parametrize("variant", ["cumulative", "exponentiated"])
def test_the_first_ratio_is_one_on_a_shuffled_batch_of_randomly_pruned_trees(loss_class, variant):
    env, actor, critic = parts(random_mdp(), variant=variant, learn_beta=True, probability_floor=0.01)
    (batch,) = batches(env, actor, critic, 1)
    assert ("next", "tree") not in batch.keys(True)
    losses = loss_class(actor, critic)(batch[torch.randperm(64)[:20]])
    assert_close(torch.stack([losses["max_ratio"], losses["mean_ratio"]]), torch.ones(2))


def test_the_loss_is_the_papers():
    env, actor, critic = parts(random_mdp())
    (batch,) = batches(env, actor, critic, 1)
    batch["action_log_prob"] += torch.linspace(-0.4, 0.4, 64)
    policy = actor.get_dist(batch.copy())
    ratio = (policy.log_prob(batch["action"]) - batch["action_log_prob"]).exp()
    advantage = batch["advantage"].squeeze(1)
    surrogate = torch.minimum(ratio * advantage, ratio.clamp(0.9, 1.1) * advantage)
    errors = critic.module(batch["observation"]) - batch["value_target"]
    expected = -surrogate.mean() + errors.square().mean() - 0.01 * policy.entropy().mean()
    loss = SoftTreeMaxPPOLoss(actor, critic)
    assert_close(total(loss(batch)), expected)
    assert_close([loss.value_estimator.gamma.item(), loss.value_estimator.lmbda.item()], [0.99, 0.95])


@pytest.mark.parametrize("functional", [True, False])
def test_chunks_give_the_same_gradients_through_the_loss(functional):
    def gradients(chunk_size):
        env, actor, critic = parts(random_mdp(), chunk_size=chunk_size, learn_beta=True)
        (batch,) = batches(env, actor, critic, 1)
        total(SoftTreeMaxPPOLoss(actor, critic, functional=functional)(batch)).backward()
        return [parameter.grad for parameter in actor.parameters()]

    assert_close(gradients(16), gradients(10_000))


def test_ppo_learns_what_lies_beyond_the_tree():
    # A corridor: action 1 moves on and action 0 returns to the start. Only the far end pays.
    torch.manual_seed(0)
    transitions, rewards = torch.zeros(5, 2, 5), torch.zeros(5, 2)
    transitions[:, 0, 0] = transitions[range(5), 1, [1, 2, 3, 4, 4]] = rewards[4, 1] = 1
    env, actor, critic = parts(TabularEnv(transitions, rewards, num_envs=4), depth=2)
    for table in actor.leaf_net, critic.module:
        nn.init.zeros_(table.weight)
    loss = SoftTreeMaxPPOLoss(actor, critic)
    optimiser = torch.optim.Adam(loss.parameters(), 0.1)
    scores = []
    for batch in batches(env, actor, critic, 40):
        scores.append(batch["next", "reward"].mean().item())
        optimiser.zero_grad()
        total(loss(batch)).backward()
        optimiser.step()
    assert scores[0] < 0.5 < 0.8 < sum(scores[-5:]) / 5
