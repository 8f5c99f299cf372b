import csv
import itertools
import math
import runpy
from pathlib import Path

import pytest
import torch

from torchrl_stm import theory

REPOSITORY = Path(__file__).parents[2]
VARIANTS = ["cumulative", "exponentiated"]


def general_problem(seed, states=3, actions=2):
    """Rewards that depend on the action, impossible transitions, and a behaviour that is not uniform."""
    torch.manual_seed(seed)
    transitions = torch.rand(states, actions, states).double()
    transitions[:, 0, 0] = 0
    mdp = theory.MDP(
        transitions / transitions.sum(-1, keepdim=True),
        torch.rand(states, actions),
        gamma=0.8,
        behaviour=torch.randn(states, actions).softmax(-1),
    )
    return mdp, torch.randn(states).double()


def enumerated_log_policy(mdp, theta, depth, variant, beta):
    """The definition, one path at a time."""

    def paths(state, action, level, chance, earned):
        earned = earned + mdp.gamma**level * mdp.rewards[state, action]
        for following in range(mdp.num_states):
            reached = chance * mdp.transitions[state, action, following]
            if level == depth - 1:
                yield reached, earned / mdp.gamma**depth + theta[following]
                continue
            for choice in range(mdp.num_actions):
                yield from paths(
                    following, choice, level + 1, reached * mdp.behaviour[following, choice], earned
                )

    def logit(state, action):
        outcomes = list(paths(state, action, 0, 1.0, 0.0))
        if variant == "cumulative":
            return beta * sum(chance * score for chance, score in outcomes)
        return sum(chance * (beta * score).exp() for chance, score in outcomes).log()

    pairs = itertools.product(range(mdp.num_states), range(mdp.num_actions))
    return torch.stack([logit(*pair) for pair in pairs]).view(mdp.num_states, -1).log_softmax(-1)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("depth", [1, 2, 3])
def test_vector_forms_equal_the_definition(variant, depth):
    mdp, theta = general_problem(depth)
    policy = theory.tree_policy(mdp, theta, depth=depth, variant=variant, beta=1.7)

    def log_policy(theta):
        return enumerated_log_policy(mdp, theta, depth, variant, 1.7)

    torch.testing.assert_close(policy.probabilities, log_policy(theta).exp())
    torch.testing.assert_close(policy.log_gradients, torch.autograd.functional.jacobian(log_policy, theta))


def test_exponentiated_form_is_the_papers_for_rewards_of_states():
    mdp, depth, beta, state = theory.random_mdp("random", num_states=6), 4, 0.6, 2
    theta = torch.linspace(-1, 1, 6).double()
    matrix = mdp.transitions[state]
    for level in range(1, depth):
        bonus = (beta * mdp.gamma ** (level - depth) * mdp.rewards[:, 0]).exp()
        matrix = matrix @ bonus.diag() @ mdp.transitions.mean(1)
    weights = matrix @ (beta * theta).exp()
    probabilities = weights / weights.sum()
    projection = torch.eye(3) - probabilities[None]
    gradient = beta * projection @ (1 / probabilities).diag() @ matrix @ (beta * theta).exp().diag()

    policy = theory.tree_policy(mdp, theta, depth=depth, variant="exponentiated", beta=beta)
    torch.testing.assert_close(policy.probabilities[state], probabilities)
    torch.testing.assert_close(policy.log_gradients[state], gradient / weights.sum())


def test_a_large_beta_does_not_overflow():
    mdp, theta = general_problem(0)
    policy = theory.tree_policy(mdp, theta, depth=20, variant="exponentiated", beta=100)
    assert policy.probabilities.isfinite().all() and policy.log_gradients.isfinite().all()


@pytest.mark.parametrize("variant", VARIANTS)
def test_policy_gradient_is_the_gradient_of_the_return(variant):
    mdp, theta = general_problem(1)
    probabilities = enumerated_log_policy(mdp, theta.requires_grad_(), 2, variant, 1.0).exp()
    values = torch.zeros(3).double()
    for _ in range(150):
        values = (probabilities * (mdp.rewards + mdp.gamma * mdp.transitions @ values)).sum(-1)
    values.mean().backward()
    policy = theory.tree_policy(mdp, theta.detach(), depth=2, variant=variant)
    torch.testing.assert_close(theory.policy_gradient(mdp, policy), theta.grad)


def test_exact_variance_of_a_case_worked_on_paper():
    # Action a leads to state a and state 1 pays 1, so the uniform policy has Q(s, a) = s + a/2 + 1/4,
    # visits both states equally, and has grad log pi = +-(-1/2, 1/2).
    mdp = theory.MDP(torch.eye(2).expand(2, 2, 2), torch.tensor([[0.0, 0.0], [1.0, 1.0]]), gamma=0.5)
    second_moment = 0.5 * (0.25**2 + 0.75**2 + 1.25**2 + 1.75**2) / 4
    squared_mean = 0.5 * ((-0.25 + 0.75 - 1.25 + 1.75) / 4) ** 2
    variance = second_moment - squared_mean
    measured = theory.exact_variance(mdp, theory.tree_policy(mdp, torch.zeros(2), depth=1))
    assert measured == pytest.approx((variance, squared_mean / variance))


def variances(mdp, variant, depths, beta=1.0):
    theta = torch.rand(mdp.num_states, generator=torch.Generator().manual_seed(99))
    policies = [theory.tree_policy(mdp, theta, depth=d, variant=variant, beta=beta) for d in depths]
    return [theory.exact_variance(mdp, policy)[0] for policy in policies]


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("chain", theory.CHAINS)
@pytest.mark.parametrize("seed", range(4))
def test_variance_decays_at_the_second_eigenvalue(chain, variant, seed):
    mdp = theory.random_mdp(chain, seed=seed)
    # Rewards that differ are scaled by gamma^-d, which sharpens the policy and so hides the chain's rate.
    mdp = theory.MDP(mdp.transitions, torch.full_like(mdp.rewards, 0.5), gamma=mdp.gamma)
    # Late enough for the other eigenvalues to fade, and early enough to stay above float64 rounding.
    last = min(40, int(math.log(1e-12) / math.log(mdp.second_eigenvalue())))
    depths = range(last // 3, last + 1)
    rate = theory.decay_rate(depths, variances(mdp, variant, depths))
    assert rate == pytest.approx(mdp.second_eigenvalue(), rel=0.1)


@pytest.mark.parametrize("chain", theory.CHAINS)
@pytest.mark.parametrize("beta", [0.1, 1, 10])
def test_the_cumulative_variant_keeps_its_bound(chain, beta):
    for seed in range(5):
        mdp = theory.random_mdp(chain, seed=seed)
        for depth, variance in enumerate(variances(mdp, "cumulative", range(1, 11), beta), start=1):
            assert 0 < variance <= theory.variance_bound(mdp, depth=depth, beta=beta)


def test_a_shift_register_exceeds_the_bound():
    following = (2 * torch.arange(4)[:, None] + torch.arange(2)) % 4
    mdp = theory.MDP(torch.eye(4)[following], torch.ones(4, 2), gamma=0.9)
    assert theory.variance_bound(mdp, depth=2) < 1e-6
    assert variances(mdp, "cumulative", [2])[0] > 10


@pytest.mark.parametrize("chain", theory.CHAINS)
def test_bias_is_linear_in_the_model_error_and_under_the_bound(chain):
    mdp, theta = theory.random_mdp(chain), torch.linspace(0, 1, 10)
    for depth in (1, 3, 6):
        none, small, large = (
            theory.gradient_bias(mdp, theory.perturb(mdp, error, seed=1), theta, depth=depth)
            for error in (0, 1e-5, 1e-3)
        )
        assert none < 1e-14
        assert large / small == pytest.approx(100, rel=0.05)
        assert large < theory.bias_bound(mdp, error=1e-3, depth=depth)


def test_a_perturbed_model_is_wrong_by_the_stated_error():
    mdp = theory.random_mdp("random")
    model = theory.perturb(mdp, 0.2, seed=1)
    assert (model.transitions - mdp.transitions).abs().sum(-1).max() == pytest.approx(0.2)
    assert (model.rewards - mdp.rewards).abs().max() == pytest.approx(0.2)


def test_bad_input_is_named():
    mdp = theory.random_mdp("random")
    with pytest.raises(ValueError, match="transitions must be non-negative and sum to 1"):
        theory.MDP(2 * mdp.transitions, mdp.rewards, gamma=0.9)
    with pytest.raises(ValueError, match=r"rewards \[S, A\]"):
        theory.MDP(mdp.transitions, mdp.rewards.T, gamma=0.9)
    with pytest.raises(ValueError, match="depth must be at least 1"):
        theory.tree_policy(mdp, torch.zeros(10), depth=0)
    with pytest.raises(ValueError, match="error must be between"):
        theory.perturb(mdp, 5)


def test_the_example_reproduces_the_published_tables(tmp_path):
    runpy.run_path(REPOSITORY / "examples" / "theory_figures.py")["main"](tmp_path)

    def numbers(path):
        flat = itertools.chain.from_iterable(csv.reader(path.read_text().splitlines()))
        return [float(cell) for cell in flat if cell[:1].isdigit()]

    for name in ("theory_variance.csv", "theory_rates.csv", "theory_bias.csv"):
        published = numbers(REPOSITORY / "benchmarks" / "results" / name)
        assert numbers(tmp_path / name) == pytest.approx(published, rel=0.02, abs=0)
    assert {path.name for path in tmp_path.glob("*.png")} == {"theory_variance.png", "theory_bias.png"}
