import pytest
import torch

from tests.models.envs import mdp
from tests.models.futures import GAMMA, assert_leaves_come_true, play, with_tree
from torchrl_stm import TabularEnv, TreeView


def test_expectations_are_exact():
    env = with_tree(mdp(num_envs=12), depth=3)
    tree = TreeView(env.reset(state=torch.arange(12))["tree"])
    first, rewards = env.transitions, env.rewards
    later, later_rewards = first.mean(1), rewards.mean(1)
    reached = torch.nn.functional.one_hot(tree.observations(), 12).float()
    torch.testing.assert_close(tree.probabilities.mT @ reached, first @ later @ later)
    expected = rewards + GAMMA * first @ later_rewards + GAMMA**2 * first @ later @ later_rewards
    torch.testing.assert_close(torch.einsum("sl,sla->sa", tree.rewards, tree.probabilities), expected)
    assert_leaves_come_true(play(env, 6), "observation", certain=False)


def test_the_env_draws_from_its_table():
    env = mdp(num_envs=4000)
    env.set_seed(0)
    data = env.step(env.reset(state=5).set("action", torch.full((4000,), 2)))["next"]
    frequencies = data["observation"].bincount(minlength=12) / 4000
    torch.testing.assert_close(frequencies, env.transitions[5, 2], atol=0.03, rtol=0)
    assert (data["reward"] == env.rewards[5, 2]).all()


def test_a_partial_step_leaves_the_other_rows_alone():
    env = TabularEnv(torch.eye(3).roll(1, 1)[:, None], torch.ones(3, 1), num_envs=2)
    data = env.rand_action(env.reset(state=0)).set("_step", torch.tensor([True, False]))
    assert env.step(data)["next", "observation"].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("transitions", "rewards", "message"),
    [
        (torch.ones(2, 1, 3) / 3, torch.zeros(2, 1), r"\[S, A, S\]"),
        (torch.ones(2, 1, 2), torch.zeros(2, 1), "sum to 1"),
        (torch.ones(2, 1, 2) / 2, torch.full((2, 1), torch.nan), "finite"),
    ],
)
def test_a_bad_mdp_is_refused(transitions, rewards, message):
    with pytest.raises(ValueError, match=message):
        TabularEnv(transitions, rewards)
