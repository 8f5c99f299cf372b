"""Each loss gets every kind of batch that collectors and samplers give. Hidden stamps tell the true order."""

import functools

import pytest
import torch
from tensordict.nn import TensorDictModule, TensorDictSequential
from torch import nn
from torch.testing import assert_close
from torchrl import data
from torchrl.collectors import Collector
from torchrl.collectors.utils import split_trajectories
from torchrl.data.replay_buffers.sample_units import Sequence
from torchrl.envs import GymEnv, MultiStepTransform, SerialEnv, StepCounter, TransformedEnv
from torchrl.modules import EGreedyModule

from torchrl_stm import (
    RollingTreeLoss,
    SoftTreeMaxActor,
    SoftTreeMaxPPOLoss,
    TreeExpansionTransform,
    TreeValueLoss,
    TreeView,
)

GAMMA, LAMBDA, LENGTH = 0.99, 0.95, 40


@functools.cache
def critic():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Linear(4, 1)


def cartpoles():
    env = SerialEnv(2, lambda: GymEnv("CartPole-v1", categorical_action_encoding=True))
    env = TransformedEnv(env, StepCounter(15)).append_transform(TreeExpansionTransform(1, gamma=GAMMA))
    env.set_seed(0)
    return env


@functools.cache
def _collected():
    torch.manual_seed(0)
    steps = next(iter(Collector(cartpoles(), SoftTreeMaxActor(critic()), frames_per_batch=2 * LENGTH)))
    assert steps["next", "terminated"].any() and steps["next", "truncated"].any()
    steps["next", "reward"] += torch.randn(2, LENGTH, 1)
    # Padding is zeros, so no real stamp is.
    return steps.set("stamp", torch.arange(LENGTH) + torch.tensor([[100], [200]]))


def collected():
    return _collected().clone()


def bare(steps):
    """What is left when a user stores as little as the loss needs."""
    kept = "tree", "action", "stamp", ("next", "reward"), ("next", "done"), ("next", "terminated")
    steps = steps.select(*kept)
    steps.names = None
    return steps


def sampled(sampler=None, kind=data.TensorDictReplayBuffer, ndim=1, size=2 * LENGTH, keep=None, **options):
    def sample():
        storage = data.LazyTensorStorage(size, ndim=ndim)
        buffer = kind(storage=storage, sampler=sampler and sampler(), **{"batch_size": 48} | options)
        steps = collected() if keep is None else keep(collected())
        for part in steps.split(10, 1) if ndim == 2 else steps.reshape(-1).split(10):
            buffer.extend(part)
        return buffer.sample()

    return sample


def slices(kind=data.SliceSampler, **options):
    return lambda: kind(**{"slice_len": 6, "strict_length": False} | options)


def ensemble():
    buffers = [data.TensorDictReplayBuffer(storage=data.LazyTensorStorage(LENGTH)) for _ in range(2)]
    for buffer, steps in zip(buffers, collected(), strict=True):
        buffer.extend(steps)
    return data.ReplayBufferEnsemble(*buffers, batch_size=48, sample_from_all=True).sample()


def cut(steps):
    return torch.cat([steps[..., 20:30], steps[..., :10]], -1)


BATCHES = {
    "a collector's": collected,
    "flattened": lambda: collected().reshape(-1),
    "joined out of order": lambda: cut(collected()),
    "every other step": lambda: collected()[:, ::2],
    "shuffled": lambda: collected().reshape(-1)[torch.randperm(2 * LENGTH)],
    "time first": lambda: collected().transpose(0, 1),
    "split and padded": lambda: split_trajectories(collected(), prefix="collector"),
    "split with no prefix": lambda: split_trajectories(collected(), trajectory_key=("collector", "traj_ids")),
    "random": sampled(),
    "random, with no places": sampled(kind=data.ReplayBuffer),
    "random, of two envs": sampled(ndim=2),
    "without replacement": sampled(data.SamplerWithoutReplacement),
    "in order": sampled(lambda: data.SamplerWithoutReplacement(shuffle=False)),
    "slices": sampled(slices()),
    "unmarked slices": sampled(slices(truncated_key=None)),
    "slices of two envs": sampled(slices(truncated_key=None), ndim=2),
    "slices of a full ring": sampled(slices(truncated_key=None), ndim=2, size=50),
    "slices as rows": sampled(slices(strict_length=True, output_layout="batch_time")),
    "padded slices": sampled(slices(slice_len=12, pad_output=True)),
    "slices without replacement": sampled(slices(data.SliceSamplerWithoutReplacement), batch_size=24),
    "sequences": sampled(sample_unit=Sequence(6), batch_size=8),
    "an ensemble": ensemble,
}
BARE_BATCHES = {
    "bare and random": sampled(keep=bare),
    "bare and random, of two envs": sampled(keep=bare, ndim=2),
    "bare slices": sampled(slices(truncated_key=None, end_key=("next", "done")), keep=bare, ndim=2),
}


def real_steps_in_order(batch):
    """Each real step, with whether the one after it is its true successor. Then where they are."""
    time_first = batch.names[0] == "time" and batch.ndim > 1
    places = torch.arange(batch.numel()).view(batch.shape)
    places = (places.T if time_first else places).reshape(-1, batch.shape[0 if time_first else -1])
    flat = batch.to_tensordict().reshape(-1)
    real = flat["stamp"] > 0
    for key in ("collector", "mask"), "mask", "validity_mask":
        real = real & flat.get(key, real).view_as(real)
    rows = [row[real[row]].tolist() for row in places]
    steps = [
        (flat[place], after is not None and flat["stamp"][after] == flat["stamp"][place] + 1)
        for row in rows
        for place, after in zip(row, [*row[1:], None], strict=True)
    ]
    return steps, [place for row in rows for place in row]


def backwards(steps, rule):
    """`rule(step, later)`, where `later` is its result for the next step, or None if the sequence ends."""
    results = [None]
    for step, is_followed in reversed(steps):
        results.append(rule(step, results[-1] if is_followed and not step["next", "done"] else None))
    return results[:0:-1]


def tree_target(step, later):
    values = TreeView(step["tree"]).action_values(critic())
    if later is None and not step["next", "terminated"]:
        return values.max()
    returned = step["next", "reward"][0] + GAMMA * (0 if later is None else later)
    return values.max() + LAMBDA * (returned - values[step["action"]])


def value_after(step):
    return critic()(step["next", "observation"])[0] * ~step["next", "terminated"][0]


def whole_return(step, later):
    return step["next", "reward"][0] + GAMMA * (value_after(step) if later is None else later)


def advantage(step, later):
    error = step["next", "reward"][0] + GAMMA * value_after(step) - critic()(step["observation"])[0]
    return error + GAMMA * LAMBDA * (0 if later is None else later)


def ppo_loss():
    value = TensorDictModule(critic(), ["observation"], ["state_value"])
    return SoftTreeMaxPPOLoss(SoftTreeMaxActor(critic()), value, functional=False)


@torch.no_grad()
@pytest.mark.parametrize("name", BATCHES | BARE_BATCHES)
def test_the_trees_targets_follow_true_successors_only(name):
    batch, loss = (BATCHES | BARE_BATCHES)[name](), TreeValueLoss(critic(), lmbda=LAMBDA)
    steps, places = real_steps_in_order(batch)
    expected = torch.stack(backwards(steps, tree_target))
    assert_close(loss.value_target(batch).flatten()[places], expected)
    values = critic()(torch.stack([TreeView(step["tree"]).root_observation() for step, _ in steps]))[:, 0]
    assert_close(loss(batch)["loss_value"], (values - expected).square().mean())


@torch.no_grad()
@pytest.mark.parametrize("name", BATCHES)
def test_the_rolling_losss_returns_follow_true_successors_only(name):
    batch, loss = BATCHES[name](), RollingTreeLoss(None, critic(), gamma=GAMMA, n_steps=LENGTH)
    expected = torch.stack(backwards(real_steps_in_order(batch)[0], whole_return))
    assert_close(loss.value_target(batch).flatten(), expected)


@torch.no_grad()
@pytest.mark.parametrize("name", BATCHES)
def test_ppos_own_advantages_follow_true_successors_only(name):
    batch = BATCHES[name]()
    expected = torch.stack(backwards(real_steps_in_order(batch)[0], advantage))
    losses = ppo_loss()(batch)
    assert_close(losses["loss_objective"], -expected.mean())  # Every ratio is 1.
    assert_close(losses["loss_critic"], expected.square().mean())


def test_the_batches_have_both_true_and_false_neighbours():
    for name in "joined out of order", "unmarked slices", "slices of a full ring":
        steps, _ = real_steps_in_order(BATCHES[name]())
        assert {bool(follows) for step, follows in steps[:-1] if not step["next", "done"]} == {True, False}


@torch.no_grad()
def test_steps_of_unknown_order_are_taken_alone_with_a_warning():
    batch = bare(collected())
    with pytest.warns(UserWarning, match="whether its steps are consecutive.*SliceSampler"):
        targets = TreeValueLoss(critic(), lmbda=LAMBDA).value_target(batch)
    assert_close(targets.flatten(), torch.stack([tree_target(step, None) for step in batch.reshape(-1)]))


@torch.no_grad()
def test_multi_step_batches_get_their_own_rewards_or_are_refused():
    plain, loss = collected(), TreeValueLoss(critic())
    summed = data.MultiStep(GAMMA, 3)(collected())
    assert not torch.equal(summed["next", "reward"], plain["next", "reward"])
    assert_close(loss.value_target(summed), loss.value_target(plain))
    for refuses in ppo_loss(), RollingTreeLoss(None, critic()):
        with pytest.raises(ValueError, match="MultiStep"):
            refuses(summed)


@torch.no_grad()
@pytest.mark.parametrize("n_steps", [1, 2, 5])
@pytest.mark.parametrize("sampler", [data.RandomSampler, slices()], ids=["random", "slices"])
def test_sampled_multi_step_targets_equal_one_step_targets(sampler, n_steps):
    loss, targets = TreeValueLoss(critic(), lmbda=LAMBDA), []
    steps = collected()
    steps["next", "terminated"] = steps["next", "done"].clone()
    # MultiStepTransform withholds the last n_steps steps.
    for transform, length in (MultiStepTransform(n_steps, GAMMA), LENGTH), (None, LENGTH - n_steps):
        storage = data.LazyTensorStorage(2 * LENGTH, ndim=2)
        buffer = data.TensorDictReplayBuffer(storage=storage, sampler=sampler(), transform=transform)
        buffer.extend(steps[:, :length].clone())
        torch.manual_seed(0)
        batch = buffer.sample(240)
        assert batch["next", "terminated"].any()
        targets.append(loss.value_target(batch))
    assert_close(*targets)


def test_nested_trajectories_are_refused():
    steps = collected().select("observation", "action", "collector", ("next", "done"), ("next", "reward"))
    nested = split_trajectories(steps, prefix="collector", as_nested=True)
    for loss in TreeValueLoss(critic()), RollingTreeLoss(None, critic()), ppo_loss():
        with pytest.raises(ValueError, match="as_nested"):
            loss(nested)


@torch.no_grad()
def test_a_collectors_random_steps_have_the_right_targets():
    collector = Collector(cartpoles(), SoftTreeMaxActor(critic()), frames_per_batch=16, init_random_frames=16)
    batch = next(iter(collector)).set("stamp", torch.arange(1, 17).view(2, 8))
    expected = torch.stack(backwards(real_steps_in_order(batch)[0], tree_target))
    assert_close(TreeValueLoss(critic(), lmbda=LAMBDA).value_target(batch).flatten(), expected)


@pytest.mark.parametrize("is_explored", [False, True])
def test_ppo_warns_of_actions_that_its_actor_did_not_choose(is_explored):
    env, policy = cartpoles(), SoftTreeMaxActor(nn.Linear(4, 2))
    if is_explored:
        policy = TensorDictSequential(policy, EGreedyModule(env.action_spec, 1.0, 1.0))
    collector = Collector(env, policy, frames_per_batch=32, init_random_frames=32 * (not is_explored))
    with pytest.warns(UserWarning, match="not that of their action"):
        ppo_loss()(next(iter(collector)))
