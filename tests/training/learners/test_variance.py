import pytest
import torch
from torchrl.envs import TransformedEnv

from torchrl_stm import SoftTreeMaxActor, TabularEnv, TreeExpansionTransform, theory
from torchrl_stm.training import gradient_variance


def every_state_and_action(mdp, theta, depth, variant="cumulative"):
    """The actor, and one step for each state and action with its exact Q."""
    pairs = torch.cartesian_prod(torch.arange(mdp.num_states), torch.arange(mdp.num_actions))
    env = TransformedEnv(
        TabularEnv(mdp.transitions, mdp.rewards, num_envs=len(pairs)),
        TreeExpansionTransform(depth, gamma=mdp.gamma, max_width=None),
    )
    policy = theory.tree_policy(mdp, theta, depth=depth, variant=variant)
    steps = env.reset(state=pairs[:, 0])
    steps.update({"action": pairs[:, 1], "value_target": mdp.action_values(policy.probabilities).view(-1, 1)})
    leaf_net = torch.nn.Embedding.from_pretrained(theta.double()[:, None], freeze=False)
    return SoftTreeMaxActor(leaf_net, variant=variant), steps, policy


def test_it_equals_the_exact_value_on_a_batch_that_is_the_distribution():
    # Under a uniform policy on this doubly stochastic MDP, all states and actions are equally likely.
    transitions = torch.stack([torch.eye(4), torch.eye(4).roll(1, 1), torch.eye(4).flip(0)], dim=1)
    mdp = theory.MDP(transitions, torch.tensor([0.0, 1.0, 0.2, 0.7])[:, None].expand(4, 3), gamma=0.9)
    actor, steps, policy = every_state_and_action(mdp, torch.zeros(4), depth=1)
    variance, ratio = theory.exact_variance(mdp, policy)

    estimate = gradient_variance(actor, steps.reshape(4, 3))
    assert estimate.variance * 11 / 12 == pytest.approx(variance, rel=1e-9)
    assert estimate.squared_mean + estimate.variance / 12 == pytest.approx(ratio * variance, rel=1e-9)


@pytest.mark.parametrize("variant", ["cumulative", "exponentiated"])
def test_both_estimates_are_unbiased_on_two_steps(variant):
    base = theory.random_mdp("random", num_states=2, num_actions=2)
    mdp = theory.MDP(base.transitions, torch.tensor([[0.0, 1.0], [0.5, 0.1]]), gamma=0.9)
    actor, steps, policy = every_state_and_action(mdp, torch.tensor([0.3, -0.8]), 2, variant)
    chances = (mdp.visitation(policy.probabilities)[:, None] * policy.probabilities).flatten()
    expectation = sum(
        chances[pair].prod() * torch.tensor(gradient_variance(actor, steps[pair]), dtype=torch.float64)
        for pair in torch.cartesian_prod(torch.arange(4), torch.arange(4))
    )
    variance, ratio = theory.exact_variance(mdp, policy)
    assert expectation.tolist() == pytest.approx([variance, ratio * variance], rel=1e-8)


def test_it_has_no_side_effects_and_its_ratio_ignores_scale():
    actor, steps, _ = every_state_and_action(theory.random_mdp("random", num_states=3), torch.ones(3), 1)
    keys, stream = set(steps.keys()), torch.get_rng_state()
    with torch.no_grad():
        estimate = gradient_variance(actor, steps)
    assert set(steps.keys()) == keys and actor.leaf_net.weight.grad is None
    assert torch.equal(torch.get_rng_state(), stream)

    smaller = gradient_variance(actor, steps.set("q", steps["value_target"] / 10), q_key="q")
    assert smaller.variance == pytest.approx(estimate.variance / 100)
    assert smaller.signal_to_noise == pytest.approx(estimate.signal_to_noise)
    with pytest.raises(ValueError, match="at least 2 steps"):
        gradient_variance(actor, steps[:1])
    with pytest.raises(ValueError, match="'advantage'"):
        gradient_variance(actor, steps, q_key="advantage")
