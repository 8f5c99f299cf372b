"""Trees over continuous actions, against every path on its own."""

import pytest
import torch
from torch import nn
from torch.distributions import Distribution, Normal

from tests.tree.brute_force import enumerate_paths, gradients, logits_of
from tests.tree.worlds import assert_same_trees, expander_for, logits, with_tree
from torchrl_stm import ForwardModel, Outcomes, SoftTreeMaxActor, TreeView
from torchrl_stm.tree.entry.layout import Bounds, EnvForm

K, GAMMA = 3, 0.9
LOW, HIGH = torch.tensor([[-1.0, 0.0], [1.0, 0.5]], dtype=torch.float64)
ROOTS = torch.tensor([[0.1, 0.2], [1.2, -0.4], [0.1, 0.2]], dtype=torch.float64)


class Drift(ForwardModel):
    """A point is pushed by the action and by one of the `gusts`, until it is far out."""

    reusable = True
    reward_dtype = torch.float64

    def __init__(self, gusts=(0.0,)):
        self.gusts, self.num_outcomes, self.given = torch.tensor(gusts).double(), len(gusts), []

    def capture(self, env, tensordict):
        raise AssertionError("It has no env.")

    def step(self, states, actions):
        self.given.append(actions)
        reached = ((states + actions)[:, None] + self.gusts[:, None]).flatten(0, 1)
        return Outcomes(reached, reached, (3 * reached).sin().sum(1), reached.abs().amax(1) > 2)

    def merge_key(self, states):
        return states


class Fan(Distribution):
    """Its draws are a known function of the observation, and some are beyond the bounds."""

    def __init__(self, observations):
        super().__init__(validate_args=False)
        self.observations = observations

    def sample(self, shape):
        return torch.stack([1.3 * (self.observations + draw).cos() for draw in range(*shape)])


def expander(model, roots=ROOTS, **settings):
    form = EnvForm(bounds=Bounds(LOW, HIGH))
    return expander_for(model, roots, form=form, **{"candidates": K, "gamma": GAMMA, **settings})


def grow(model, roots=ROOTS, **settings):
    return expander(model, roots, **settings).expand(roots, roots)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1)).double()


def fanned(observation, level):
    return Fan(observation).sample([K]).clamp(LOW, HIGH)


def successors_of(gusts, hold, drawn):
    """A state is the level and the held action. `drawn(observation, level)` gives a node's candidates."""

    def successors(state, observation, index):
        level, held = state
        action = held if level % hold else drawn(observation, level)[index]
        for gust in gusts:
            seen = observation + action + gust
            reward, ended = float((3 * seen).sin().sum()), bool(seen.abs().max() > 2)
            yield 1 / len(gusts), (level + 1, action), seen, reward, ended

    return successors


def assert_matches_brute_force(tree, drawn, gusts, depth, hold, variant):
    net, expected = network(), []
    for env, root in enumerate(ROOTS):
        successors = successors_of(gusts, hold, drawn[env])
        paths = enumerate_paths(successors, (0, None), root, K, depth, GAMMA, hold=hold)
        expected.append(logits_of(paths, net, depth, GAMMA, variant, 2.0))
    got, expected = logits(tree, net, variant=variant, beta=2.0), torch.stack(expected)
    torch.testing.assert_close(got, expected)
    torch.testing.assert_close(gradients(got, net.parameters()), gradients(expected, net.parameters()))


@pytest.mark.parametrize("variant", ["cumulative", "exponentiated"])
@pytest.mark.parametrize("gusts", [(0.0,), (-0.25, 0.5)])
@pytest.mark.parametrize(
    ("depth", "hold", "merge"), [(1, 1, True), (3, 1, True), (3, 2, False), (4, 2, True)]
)
def test_logits_and_gradients_under_a_proposal(depth, hold, merge, gusts, variant):
    tree = grow(Drift(gusts), depth=depth, hold=hold, merge=merge, proposal=Fan)
    assert torch.equal(TreeView(tree).actions, torch.stack([fanned(root, 0) for root in ROOTS]))
    assert hold == 1 or TreeView(tree).terminated.any()
    assert_matches_brute_force(tree, [fanned] * 3, gusts, depth, hold, variant)


@pytest.mark.parametrize("variant", ["cumulative", "exponentiated"])
def test_logits_and_gradients_under_uniform_draws(variant):
    tree, drawn = grow(Drift(), depth=4, hold=2), []
    for env in range(3):
        # An env's draws are the same alone, where the model can tell them.
        alone = Drift()
        grow(alone, torch.zeros(1, 2).double(), depth=4, hold=2, seed=env)
        assert not torch.equal(alone.given[0], alone.given[2][:K])
        drawn.append(lambda observation, level, given=alone.given: given[level][:K])
    assert_matches_brute_force(tree, drawn, (0.0,), 4, 2, variant)


@pytest.mark.parametrize("gusts", [(0.0,), (-0.25, 0.5)])
@pytest.mark.parametrize(("depth", "hold"), [(2, 2), (3, 1), (4, 2)])
def test_action_values_take_the_best_candidate_and_the_mean_outcome(depth, hold, gusts):
    net, successors = network(), successors_of(gusts, hold, fanned)

    def values(state, observation):
        for index in range(1 if state[0] % hold else K):
            total = 0.0
            for chance, child, seen, reward, ended in successors(state, observation, index):
                later = 0 if ended else net(seen).item() if child[0] == depth else max(values(child, seen))
                total += chance * (reward + GAMMA * later)
            yield total

    got = TreeView(grow(Drift(gusts), depth=depth, hold=hold, proposal=Fan)).action_values(net)
    torch.testing.assert_close(got, got.new_tensor([list(values((0, None), root)) for root in ROOTS]))


@pytest.mark.parametrize("prune", ["topk", "sample", "unbiased"])
def test_pruning_keeps_true_leaves_for_every_candidate(prune):
    options = {"depth": 6, "hold": 2, "proposal": Fan}
    whole = TreeView(grow(Drift(), **options))
    pruned = TreeView(grow(Drift(), max_width=K * K, prune=prune, scorer=network(), **options))
    assert pruned.mask.sum(1).max() <= K * K < whole.mask.sum(1).max()
    torch.testing.assert_close(pruned.probabilities.sum(1), torch.ones(3, K).double())
    for env, leaf, first in pruned.probabilities.nonzero().tolist():
        assert pruned.rewards[env, leaf] in whole.rewards[env, whole.probabilities[env, :, first] > 0]


def test_uniform_draws_fill_the_bounds_and_come_from_the_trees_own_generator():
    before, trees = torch.get_rng_state(), expander(Drift(), depth=1, candidates=500)
    first, second = (trees.expand(ROOTS, ROOTS) for _ in range(2))
    assert torch.equal(before, torch.get_rng_state())
    shares = (torch.cat([TreeView(tree).actions for tree in (first, second)]) - LOW) / (HIGH - LOW)
    assert len(shares.unique()) == shares.numel()
    ordered = shares.flatten(0, 1).sort(0).values
    assert (ordered - torch.linspace(0, 1, 3000)[:, None]).abs().max() < 0.035  # Kolmogorov-Smirnov, 0.1%
    assert torch.corrcoef(shares.flatten(0, 1).T)[0, 1].abs() < 0.06
    assert_same_trees(trees.expand(ROOTS, ROOTS, redraw=False), second)


def test_a_step_is_reused_only_for_the_same_action():
    uniform, fixed = expander(Drift(), depth=2), expander(Drift(), depth=2, proposal=Fan)
    for trees in uniform, fixed:
        trees.expand(ROOTS, ROOTS)
    assert TreeView(uniform.expand(ROOTS, ROOTS)).simulator_steps.min() > K
    assert TreeView(fixed.expand(ROOTS, ROOTS)).simulator_steps.max() == 0


def test_equal_candidates_are_one_action_and_one_step():
    torch.manual_seed(0)
    tree = grow(Drift(), depth=1, candidates=12, proposal=lambda seen: Normal(seen, 1e4))
    view, actor = TreeView(tree), SoftTreeMaxActor(network())
    assert view.simulator_steps.max() <= 4
    corners = torch.cartesian_prod(*torch.stack([LOW, HIGH], 1))
    chances = actor.get_dist(with_tree(tree[0])).log_prob(corners).exp()
    torch.testing.assert_close(chances.sum(), torch.tensor(1.0).double())


def test_actions_are_drawn_as_often_as_their_log_probability_says():
    torch.manual_seed(0)
    tree = grow(Drift(), depth=1)
    policy = SoftTreeMaxActor(network()).get_dist(with_tree(tree))
    draws, candidates = policy.sample([4000]), TreeView(tree).actions
    shares = (draws[:, :, None] == candidates).all(-1).double().mean(0)
    torch.testing.assert_close(shares, policy.log_prob(candidates.transpose(0, 1)).exp().T, atol=0.03, rtol=0)
    assert torch.equal(policy.mode, candidates[range(3), policy.logits.argmax(1)])
    with pytest.raises(ValueError, match="not among its tree's candidates"):
        policy.log_prob(draws[0] + 1e-3)


@pytest.mark.parametrize(
    ("proposal", "error", "message"),
    [
        (lambda seen: seen, TypeError, "must return a torch Distribution, got Tensor"),
        (lambda seen: Normal(seen[:, 0], 1), ValueError, r"shape \[3, 2\].*got Tensor of shape \[3\]"),
        (lambda seen: Fan(seen * torch.nan), ValueError, "drew an action that is NaN"),
    ],
)
def test_a_faulty_proposal_is_named(proposal, error, message):
    with pytest.raises(error, match=message):
        grow(Drift(), depth=1, proposal=proposal)
