import pytest
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl.collectors import Collector
from torchrl.data import LazyMemmapStorage, LazyTensorStorage, ReplayBuffer, SamplerWithoutReplacement
from torchrl.envs import SerialEnv, StepCounter
from torchrl.objectives import A2CLoss, ClipPPOLoss, KLPENPPOLoss, ReinforceLoss
from torchrl.objectives.value import GAE
from torchrl.trainers.algorithms import PPOTrainer

from tests.models.envs import Walk, mdp
from tests.models.futures import GAMMA, assert_leaves_come_true, assert_same_trees, with_tree
from torchrl_stm import SoftTreeMaxActor, TabularEnv, TreeView


def components(env):
    torch.manual_seed(0)
    env.set_seed(0)
    critic = TensorDictModule(nn.Embedding(12, 1), ["observation"], ["state_value"])
    return SoftTreeMaxActor(nn.Embedding(12, 1)), critic


def collect(env, actor, frames=24, **options):
    collector = Collector(
        env, actor, frames_per_batch=frames, auto_register_policy_transforms=False, **options
    )
    batch = collector.next().clone()
    collector.shutdown()
    return batch


def exact_log_probabilities(env, weights):
    """`[S, A]` for depth 2, from the MDP's tables and no tree."""
    first, rewards = env.transitions, env.rewards
    later = rewards.mean(1) / GAMMA + first.mean(1) @ weights[:, 0]
    return (rewards / GAMMA**2 + first @ later).log_softmax(1)


@pytest.mark.parametrize("store_next", [False, True])
def test_a_collector_stores_the_trees_it_acted_on(store_next):
    env = with_tree(mdp(num_envs=2), depth=2, store_next=store_next)
    actor, _ = components(env)
    batch = collect(env, actor)
    assert (("next", "tree") in batch.keys(True)) == store_next
    exact = exact_log_probabilities(env, actor.leaf_net.weight)[batch["observation"], batch["action"]]
    torch.testing.assert_close(batch["action_log_prob"], exact)


def test_a_collector_that_wraps_the_env_keeps_the_seed_and_follows_resets():
    def batch():
        env = with_tree(SerialEnv(2, Walk), depth=3, max_width=9, prune="sample")
        env.set_seed(3)
        policy = TensorDictModule(lambda _: torch.tensor([0, 1]), ["position"], ["action"])
        return collect(env, policy, max_frames_per_traj=5)

    torch.manual_seed(0)
    first = batch()
    torch.manual_seed(1)
    assert_same_trees(batch()["tree"], first["tree"])
    assert first["next", "terminated"][0].any() and first["next", "truncated"][1].any()
    assert torch.equal(TreeView(first["tree"]).root_observation(), first["observation"])


def test_one_hot_actions_and_nested_keys_reach_the_loss():
    env = with_tree(Walk(one_hot=True), depth=2, tree_key=("search", "tree"))
    actor = SoftTreeMaxActor(nn.Linear(2, 1), beta=0.05, one_hot=True, tree_key=("search", "tree"))
    batch = collect(env, actor)
    assert ("next", "search", "tree") not in batch.keys(True)
    assert_leaves_come_true(batch, "observation", tree=("search", "tree"))
    critic = TensorDictModule(nn.Linear(2, 1), ["observation"], ["state_value"])
    assert ClipPPOLoss(actor, critic)(batch)["kl_approx"].abs() < 1e-6


@pytest.mark.parametrize("storage", [LazyTensorStorage, LazyMemmapStorage])
def test_a_replay_buffer_gives_back_the_same_policy(storage):
    env = with_tree(mdp(num_envs=2), depth=3, max_width=18, prune="sample")
    actor, _ = components(env)
    buffer = ReplayBuffer(storage=storage(24), sampler=SamplerWithoutReplacement(), batch_size=8)
    buffer.extend(collect(env, actor).reshape(-1))
    for sample in buffer:
        torch.testing.assert_close(actor(sample.select("tree"))["logits"], sample["logits"])


@pytest.mark.parametrize("shifted", [False, True])
def test_gae_equals_its_recursion(shifted):
    env = with_tree(mdp(num_envs=2), StepCounter(7), depth=2)
    actor, critic = components(env)
    batch = collect(env, actor)
    with torch.no_grad():
        GAE(gamma=0.9, lmbda=0.8, value_network=critic, shifted=shifted, shifted_budget=2)(batch)
    values, after = critic.module.weight.detach(), batch["next"]
    expected = after["reward"] + 0.9 * values[after["observation"]] - values[batch["observation"]]
    for step in reversed(range(batch.shape[1] - 1)):
        expected[:, step] += 0.9 * 0.8 * expected[:, step + 1] * ~after["done"][:, step]
    assert after["done"].any()
    torch.testing.assert_close(batch["advantage"], expected)


@pytest.mark.parametrize(
    ("kind", "term"),
    [
        (ClipPPOLoss, "loss_objective"),
        (KLPENPPOLoss, "loss_objective"),
        (A2CLoss, "loss_objective"),
        (ReinforceLoss, "loss_actor"),
    ],
)
def test_each_loss_gives_the_exact_policy_gradient(kind, term):
    env = with_tree(mdp(num_envs=2), depth=2)
    actor, critic = components(env)
    batch = collect(env, actor)
    with torch.no_grad():
        GAE(gamma=0.9, lmbda=0.8, value_network=critic)(batch)
    # KLPENPPOLoss adds its penalty to the objective; at the old policy that has no gradient.
    weights = actor.leaf_net.weight
    (actual,) = torch.autograd.grad(kind(actor, critic)(batch.reshape(-1))[term], weights)
    taken = exact_log_probabilities(env, weights)[batch["observation"], batch["action"]]
    (expected,) = torch.autograd.grad(-(taken * batch["advantage"][..., 0]).mean(), weights)
    assert expected.abs().max() > 0.01
    torch.testing.assert_close(actual, expected)


def test_ppo_trainer_learns_what_lies_beyond_the_tree():
    # Action 1 moves along a chain and action 0 starts again. Only the last state pays.
    transitions, rewards = torch.zeros(4, 2, 4), torch.zeros(4, 2)
    transitions[:, 0, 0] = transitions[range(4), 1, [1, 2, 3, 3]] = rewards[3, 1] = 1
    env = with_tree(TabularEnv(transitions, rewards, num_envs=32), StepCounter(8), gamma=0.9)
    actor, critic = components(env)
    nn.init.zeros_(actor.leaf_net.weight)
    nn.init.zeros_(critic.module.weight)
    loss = ClipPPOLoss(actor, critic)
    trainer = PPOTrainer(
        collector=Collector(env, actor, frames_per_batch=256, total_frames=256 * 8),
        total_frames=256 * 8,
        frame_skip=1,
        optim_steps_per_batch=1,
        num_epochs=2,
        loss_module=loss,
        optimizer=torch.optim.Adam(loss.parameters(), 0.2),
        progress_bar=False,
        enable_logging=False,
    )
    trainer.train()
    probe = with_tree(TabularEnv(transitions, rewards, num_envs=4), gamma=0.9)
    assert (actor(probe.reset(state=torch.arange(4)))["logits"].softmax(1)[:, 1] > 0.7).all()
