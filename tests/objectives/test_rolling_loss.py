"""`RollingTreeLoss`, against the exact gradient and a plain loop."""

import itertools

import pytest
import torch
from tensordict import TensorDict
from tensordict.nn import NormalParamExtractor, TensorDictModule
from torch import nn
from torch.testing import assert_close
from torchrl.collectors import Collector
from torchrl.collectors.utils import split_trajectories
from torchrl.data import (
    Composite,
    LazyTensorStorage,
    MultiCategorical,
    MultiOneHot,
    MultiStep,
    OneHot,
    SliceSampler,
    TensorDictReplayBuffer,
)
from torchrl.envs import GymEnv, StepCounter, TransformedEnv
from torchrl.modules import MLP, ProbabilisticActor, TanhNormal, ValueOperator

from tests.tree.rolling.world_env import World, rolling
from torchrl_stm import RollingTreeLoss, RollingTreeTransform, SoftTreeMaxActor, TabularEnv

STEPS, BETA, GAMMA = 3, 0.9, 0.8


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def layered_mdp():
    """Three steps through layers of two states, and then a state that pays nothing."""
    layers = torch.arange(7) // 2
    successors = (2 * layers[:, None] + 2 + torch.randint(2, (7, 3))).clamp(max=6)
    return successors, 2 * torch.rand(7, 3, dtype=torch.float64) * (layers < STEPS)[:, None]


def all_paths(successors):
    """`[paths, STEPS]` states and actions, from state 0."""
    actions = torch.tensor(list(itertools.product(range(3), repeat=STEPS)))
    states = torch.zeros_like(actions)
    for step in range(1, STEPS):
        states[:, step] = successors[states[:, step - 1], actions[:, step - 1]]
    return states, actions


def tilted_paths(logits, successors, rewards):
    """For each path, the log of its probability times `exp(beta * l)`."""
    path = all_paths(successors)
    return (logits.log_softmax(1)[path] + BETA * rewards[path]).sum(1)


def test_the_gradient_is_that_of_the_log_of_the_expected_exponential():
    (successors, rewards), behaviour = layered_mdp(), nn.Embedding(7, 3, dtype=torch.float64)
    terms = tilted_paths(behaviour.weight, successors, rewards)
    (exact,) = torch.autograd.grad(terms.logsumexp(0), behaviour.weight)

    loss, expected_loss = RollingTreeLoss(behaviour, None), 0
    for states, actions, chance in zip(*all_paths(successors), terms.detach().softmax(0), strict=True):
        ended = torch.zeros(STEPS, 1, dtype=torch.bool)
        after = {"observation": successors[states, actions], "reward": rewards[states, actions, None]}
        after |= {"done": ended, "terminated": ended}
        path = TensorDict({"observation": states, "action": actions, "next": after}, [STEPS])
        expected_loss += chance * STEPS * loss(path)["loss_behaviour"]
    assert exact.abs().max() > 0.05
    assert_close(-torch.autograd.grad(expected_loss, behaviour.weight)[0], exact)


def test_steps_that_a_whole_tree_played_estimate_that_gradient():
    (successors, rewards), copies = layered_mdp(), 8000
    behaviour = nn.Embedding.from_pretrained(torch.zeros(7, 3, dtype=torch.float64), freeze=False)
    terms = tilted_paths(behaviour.weight, successors, rewards)
    (exact,) = torch.autograd.grad(terms.logsumexp(0), behaviour.weight)

    tree = RollingTreeTransform(STEPS, hold=1, max_width=None, gamma=1, behaviour=behaviour)
    env = TransformedEnv(TabularEnv(torch.eye(7)[successors], rewards, num_envs=copies), tree)
    start = env.reset(state=torch.zeros(copies, dtype=torch.int64))
    actor = SoftTreeMaxActor(variant="exponentiated", beta=BETA)
    played = env.rollout(STEPS, actor, auto_reset=False, tensordict=start)
    total = STEPS * RollingTreeLoss(behaviour, None)(played)["loss_behaviour"]
    assert exact.abs().max() > 0.1
    assert_close(-torch.autograd.grad(total, behaviour.weight)[0], exact, rtol=0, atol=2 / copies**0.5)


def random_steps(rows=3, length=40):
    """With terminations and truncations. No two observations are equal, but for those that link steps."""
    seen = torch.randn(rows, length + 1, 2)
    terminated, truncated = torch.rand(2, rows, length, 1) < 0.08
    after = {
        "observation": torch.randn(rows, length, 2).where(terminated | truncated, seen[:, 1:]),
        "reward": torch.randn(rows, length, 1),
        "terminated": terminated,
        "done": terminated | truncated,
    }
    entries = {"observation": seen[:, :-1], "action": torch.randint(4, (rows, length)), "next": after}
    return TensorDict(entries, [rows, length])


@torch.no_grad()
def plain_returns(rows, scorer, most):
    returns = []
    for row in rows:
        for start in range(len(row)):
            total, discount = 0.0, 1.0
            for step in row["next"][start : start + most]:
                total, discount = total + discount * float(step["reward"]), discount * GAMMA
                if step["done"]:
                    break
            later = 0 if step["terminated"] else float(scorer(step["observation"]).mean())
            returns.append([total + discount * later])
    return torch.tensor(returns)


@pytest.mark.parametrize("most", [1, 2, 7, 100])
@pytest.mark.parametrize("outputs", [1, 4])
def test_value_targets_equal_a_plain_loop(most, outputs):
    steps, scorer = random_steps(), nn.Linear(2, outputs)
    loss = RollingTreeLoss(None, scorer, gamma=GAMMA, n_steps=most, loss_function="l2")
    expected = plain_returns(steps, scorer, most)
    assert_close(loss.value_target(steps), expected)
    errors = scorer(steps["observation"]).mean(-1).reshape(-1, 1) - expected
    got, wanted = loss(steps)["loss_value"], errors.square().mean()
    assert_close(got, wanted)
    assert_close(*(torch.autograd.grad(total, scorer.weight) for total in (got, wanted)))


def test_a_return_never_runs_into_an_unrelated_step():
    steps, scorer = random_steps(), nn.Linear(2, 1)
    loss = RollingTreeLoss(None, scorer, gamma=GAMMA, n_steps=5)
    assert_close(loss.value_target(steps.reshape(-1)), plain_returns(steps, scorer, 5))
    backwards = steps[0][torch.arange(40).flip(0)]
    assert_close(loss.value_target(backwards), plain_returns([backwards], scorer, 1))
    assert_close(loss.value_target(steps[0, 0]), plain_returns(steps[:1, :1], scorer, 1))

    steps["observation"][:] = steps["next", "observation"][:] = 1
    steps["collector", "traj_ids"] = torch.arange(3)[:, None].expand(3, 40)
    assert_close(loss.value_target(steps.reshape(-1)), plain_returns(steps, scorer, 5))


def test_prepared_steps_keep_their_returns_in_any_order():
    steps, scorer = random_steps(), nn.Linear(2, 1)
    loss, order = RollingTreeLoss(None, scorer, gamma=GAMMA, n_steps=6), torch.randperm(120)
    prepared = loss.prepare(steps)[order]
    scorer.bias.data += 3  # The later value is the current network's.
    assert_close(loss.value_target(prepared), plain_returns(steps, scorer, 6)[order])


def test_what_follows_a_termination_is_not_looked_at():
    steps, scorer = random_steps(), nn.Linear(2, 1)
    steps["next", "observation"][steps["next", "terminated"][..., 0]] = torch.nan
    loss = RollingTreeLoss(None, scorer, gamma=GAMMA, n_steps=6)
    assert_close(loss.value_target(steps), plain_returns(steps, scorer, 6))


def collected(behaviour, scorer, **options):
    env = GymEnv("CartPole-v1", **options).append_transform(StepCounter(15))
    env.append_transform(RollingTreeTransform(4, hold=1, max_width=4, behaviour=behaviour, scorer=scorer))
    env.set_seed(0)
    return next(iter(Collector(env, SoftTreeMaxActor(), frames_per_batch=40, total_frames=40)))


@pytest.mark.parametrize("is_index", [True, False])
def test_stock_collectors_and_buffers_work_without_the_tree(is_index):
    behaviour = TensorDictModule(nn.Linear(4, 2), ["observation"], ["logits"])
    scorer = ValueOperator(nn.Linear(4, 1), in_keys=["observation"])
    batch = collected(behaviour, scorer, categorical_action_encoding=is_index)
    loss = RollingTreeLoss(behaviour, scorer, gamma=GAMMA, n_steps=4)
    whole = loss(batch)
    numbers = batch["action"] if is_index else batch["action"].argmax(1)
    logits = behaviour.module(batch["observation"])
    assert_close(whole["loss_behaviour"], nn.functional.cross_entropy(logits, numbers))
    assert_close(loss(split_trajectories(batch, prefix="collector")), whole)

    shuffled = TensorDictReplayBuffer(storage=LazyTensorStorage(40), batch_size=16)
    shuffled.extend(loss.prepare(batch))
    assert loss.prepare(batch).bytes() <= 40 * 56
    sample = shuffled.sample()
    assert_close(loss.value_target(sample), plain_returns([batch], scorer.module, 4)[sample["index"]])

    sampler = SliceSampler(slice_len=5, traj_key=("collector", "traj_ids"))
    sliced = TensorDictReplayBuffer(storage=LazyTensorStorage(40), sampler=sampler, batch_size=15)
    sliced.extend(batch.exclude("tree"))
    sample = sliced.sample()
    assert_close(loss.value_target(sample), plain_returns(sample.reshape(3, 5), scorer.module, 4))


def test_masks_limit_the_policy_and_the_mean_of_the_scores():
    network = nn.Sequential(nn.Embedding(256, 3), nn.Flatten(), nn.LazyLinear(4))
    network.register_forward_pre_hook(lambda _, inputs: inputs[0].long())
    steps = rolling(World(0, actions=4, masked=True, death=0), depth=2, hold=1).rollout(
        20, SoftTreeMaxActor()
    )[0]
    legal, later = steps["action_mask"], steps["next", "action_mask"]
    assert not legal.all()
    loss = RollingTreeLoss(network, network, gamma=GAMMA, n_steps=1)
    chances = network(steps["observation"]).exp() * legal
    played = chances[torch.arange(20), steps["action"]] / chances.sum(1)
    assert_close(loss(steps)["loss_behaviour"], -played.log().mean())
    values = (network(steps["next", "observation"]) * later).sum(1, True) / later.sum(1, True)
    assert_close(loss.value_target(steps), steps["next", "reward"] + GAMMA * values)


@pytest.mark.parametrize(
    "spec", [MultiCategorical([2, 3]), MultiOneHot([2, 3]), Composite(left=OneHot(2), right=OneHot(3))]
)
def test_an_action_of_several_choices_is_numbered_as_the_tree_does(spec):
    steps, behaviour = random_steps()[0], nn.Linear(2, 6)
    first, second = torch.randint(2, (40,)), torch.randint(3, (40,))
    left, right = torch.eye(2)[first].long(), torch.eye(3)[second].long()
    both = torch.cat([left, right], 1) if isinstance(spec, MultiOneHot) else torch.stack([first, second], 1)
    steps.update({"left": left, "right": right, "action": both})
    expected = nn.functional.cross_entropy(behaviour(steps["observation"]), 3 * first + second)
    assert_close(RollingTreeLoss(behaviour, None, action_spec=spec)(steps)["loss_behaviour"], expected)
    with pytest.raises(ValueError, match="pass action_spec"):
        RollingTreeLoss(behaviour, None)(steps)


def test_a_proposal_learns_the_continuous_actions_that_were_played():
    network = nn.Sequential(MLP(3, 2, num_cells=[8]), NormalParamExtractor())
    proposal = ProbabilisticActor(
        TensorDictModule(network, ["observation"], ["loc", "scale"]),
        in_keys=["loc", "scale"],
        distribution_class=TanhNormal,
        distribution_kwargs={"low": -2.0, "high": 2.0},
    )
    tree = RollingTreeTransform(4, hold=2, max_width=4, candidates=3, proposal=proposal)
    steps = TransformedEnv(GymEnv("Pendulum-v1"), tree).rollout(6, SoftTreeMaxActor())
    expected = (
        -TanhNormal(*network(steps["observation"]), low=-2.0, high=2.0).log_prob(steps["action"]).mean()
    )
    assert_close(RollingTreeLoss(proposal, None)(steps)["loss_behaviour"], expected)


def test_keys_can_be_renamed():
    steps, loss = random_steps(), RollingTreeLoss(nn.Linear(2, 4), nn.Linear(2, 1))
    expected = loss(steps)
    for part in steps, steps["next"]:
        part.rename_key_("observation", ("robot", "place"))
    with pytest.raises(KeyError, match=r"set_keys\(observation"):
        loss(steps)
    steps.rename_key_("action", "move").rename_key_(("next", "reward"), ("next", "points"))
    loss.set_keys(observation=("robot", "place"), action="move", reward="points")
    assert_close(loss(steps), expected)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda net: RollingTreeLoss(None, None), "nothing to train"),
        (lambda net: RollingTreeLoss([0.5, 0.5], net), "behaviour must be a module"),
        (lambda net: RollingTreeLoss(net, net, gamma=0), "gamma"),
        (lambda net: RollingTreeLoss(net, net, n_steps=0), "n_steps"),
        (lambda net: RollingTreeLoss(net, net, loss_function="l3"), "loss_function"),
        (lambda net: RollingTreeLoss(net, None).value_target(random_steps()), "no scorer"),
        (lambda net: RollingTreeLoss(net, net, action_spec=OneHot(5))(random_steps()), "there are 5 actions"),
        (lambda net: RollingTreeLoss(net, net)(MultiStep(0.9, 3)(random_steps())), "MultiStep"),
    ],
)
def test_bad_input_is_refused_by_name(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make(nn.Linear(2, 4))
