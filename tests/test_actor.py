import doctest
import pickle
import weakref

import pytest
import torch
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torch import nn
from torch.testing import assert_close
from torchrl.envs import ExplorationType, set_exploration_type
from torchrl.objectives.value import GAE

from tests.tree.brute_force import gradients, logits_of
from tests.tree.worlds import Counting, Net, RandomWorld, grow, logits, with_tree
from torchrl_stm import SoftTreeMaxActor, TreeView
from torchrl_stm import actor as actor_module

VARIANTS = ["cumulative", "exponentiated"]
WORLD = RandomWorld(0, states=30, death=0.2, shades=4)
ROOTS = WORLD.roots(4)


@pytest.fixture(scope="module")
def tree():
    return grow(WORLD, ROOTS, depth=3)


def test_the_docstring_example():
    results = doctest.testmod(actor_module)
    assert results.attempted and not results.failed


@pytest.mark.parametrize("variant", VARIANTS)
def test_depth_zero_is_plain_softmax(variant):
    network = Net(WORLD, 3)
    actual = logits(grow(WORLD, ROOTS, depth=0), network, variant=variant, beta=2.0)
    assert_close(actual, 2 * network(ROOTS[1]))


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_learnt_beta_has_the_gradient_of_the_formula(tree, variant):
    network = Net(WORLD)
    actor = SoftTreeMaxActor(network, variant=variant, beta=3.0, learn_beta=True)
    (log_beta,) = set(actor.parameters()) - set(network.parameters())
    paths = [WORLD.paths(*root, 3) for root in zip(*ROOTS, strict=True)]
    expected = torch.stack([logits_of(each, network, 3, 0.99, variant, log_beta.exp()) for each in paths])
    actual = actor(with_tree(tree))["logits"]
    assert_close(gradients(actual, actor.parameters()), gradients(expected, actor.parameters()))
    assert actor.beta.item() == pytest.approx(3)


def test_the_defaults_add_no_parameter():
    network = Net(WORLD)
    assert set(SoftTreeMaxActor(network).parameters()) == set(network.parameters())


def test_a_huge_beta_stays_finite(tree):
    actor = SoftTreeMaxActor(Net(WORLD), variant="exponentiated", beta=1e4, learn_beta=True)
    actual = actor(with_tree(tree))["logits"]
    assert all(each.isfinite().all() for each in [actual, *gradients(actual, actor.parameters())])


def test_the_floor_mixes_in_a_uniform_policy(tree):
    network = Net(WORLD)
    floored = logits(tree, network, beta=50.0, probability_floor=0.06).softmax(-1)
    assert_close(floored, 0.94 * logits(tree, network, beta=50.0).softmax(-1) + 0.02)


@pytest.mark.parametrize("learn", [False, True])
def test_the_root_mix(tree, learn):
    network = Net(WORLD, 3)
    actor = SoftTreeMaxActor(network, root_mix=0.25, learn_root_mix=learn)
    actual = actor(with_tree(tree))["logits"]
    assert_close(actual, 0.75 * logits(tree, network) + 0.25 * network(ROOTS[1]))
    assert_close(actor(with_tree(tree[1]))["logits"], actual[1])
    extra = set(actor.parameters()) - set(network.parameters())
    assert len(extra) == learn and actor.root_mix.item() == pytest.approx(0.25)
    if learn:
        assert gradients(actual, extra)[0] != 0


@pytest.mark.parametrize("one_hot", [False, True])
@pytest.mark.parametrize("exploration", [None, *ExplorationType])
def test_exploration_types(exploration, one_hot):
    torch.manual_seed(0)
    trees = grow(WORLD, ROOTS, depth=1)[:1].expand(3000)
    with set_exploration_type(exploration):
        acted = SoftTreeMaxActor(Net(WORLD), one_hot=one_hot)(with_tree(trees))
    assert acted["action"].shape == ((3000, 3) if one_hot else (3000,))
    actions = acted["action"].long().argmax(-1) if one_hot else acted["action"]
    policy = acted["logits"][0].detach().softmax(-1)
    assert_close(acted["action_log_prob"], policy.log()[actions])
    if exploration in (None, ExplorationType.RANDOM):
        assert_close(actions.bincount(minlength=3).double() / 3000, policy, atol=0.03, rtol=0)
    else:
        assert (actions == policy.argmax()).all()


def test_nested_keys(tree):
    network = Net(WORLD)
    actor = SoftTreeMaxActor(network, tree_key=("a", "t"), logits_key=("a", "l"), action_key=("a", "move"))
    acted = actor(TensorDict({("a", "t"): tree}, [4]))
    assert set(acted["a"].keys()) == {"t", "l", "move", "move_log_prob"}
    assert_close(acted["a", "l"], logits(tree, network))


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("depth", [0, 3])
def test_the_zeros_that_pad_a_batch_give_zero_logits_and_no_gradient(variant, depth):
    network, tree = Net(WORLD, 3), grow(WORLD, ROOTS, depth=depth)
    actor = SoftTreeMaxActor(network, variant=variant, learn_beta=True)
    padding = tree.apply(torch.zeros_like)
    padded = actor(with_tree(torch.cat([tree, padding])))["logits"]
    assert sum(map(len, network.inputs)) == TreeView(tree).distinct_leaves.sum()
    plain = actor(with_tree(tree))["logits"]
    assert_close(padded, torch.cat([plain, torch.zeros_like(plain)]))
    parameters = list(actor.parameters())
    assert_close(torch.autograd.grad(padded.sum(), parameters), torch.autograd.grad(plain.sum(), parameters))
    assert not actor(with_tree(padding))["logits"].any()


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("chunk_size", [1, 7, 40])
def test_chunks_give_the_same_logits_and_gradients(tree, variant, chunk_size):
    network = Net(WORLD, 3)
    chunked = logits(tree, network, variant=variant, chunk_size=chunk_size)
    assert len(network.inputs) > 1 and max(map(len, network.inputs)) <= chunk_size
    whole = logits(tree, network, variant=variant)
    assert_close(chunked, whole)
    assert_close(gradients(chunked, network.parameters()), gradients(whole, network.parameters()))


class Watched(nn.Module):
    """Records the most rows whose hidden activations are alive at once."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(1, 16), nn.Linear(16, 1)
        self.hidden, self.most_alive = [], 0

    def forward(self, states):
        hidden = self.first(states.float().unsqueeze(1)).tanh()
        self.hidden.append((weakref.ref(hidden.untyped_storage()), len(hidden)))
        self.most_alive = max(self.most_alive, sum(rows for storage, rows in self.hidden if storage()))
        return self.second(hidden)


@pytest.mark.parametrize(("chunk_size", "most_alive"), [(300, 300), (4096, 4096)])
def test_activations_are_kept_for_one_chunk_only(chunk_size, most_alive):
    world, network = Counting(4), Watched()
    logits(grow(world, world.roots(4), depth=5), network, chunk_size=chunk_size).sum().backward()
    assert network.most_alive == most_alive


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_bfloat16_network_gives_float32_logits(variant):
    world = Counting(3, reward=lambda states: 100 + states / 64)
    world.reward_dtype = torch.float32
    tree, network = grow(world, world.roots(1), depth=2), nn.Sequential(nn.Embedding(18, 4), nn.Linear(4, 1))
    with torch.autocast("cpu", torch.bfloat16):
        rounded = logits(tree, network, variant=variant)
    # Logits near 200 would be rounded to whole numbers in bfloat16.
    assert_close(rounded, logits(tree, network, variant=variant), atol=0.03, rtol=0)


@pytest.mark.parametrize(
    ("outputs", "depth", "options", "message"),
    [
        (1, 0, {}, r"Depth 0 needs .* \[N, 3\]"),
        (1, 2, dict(root_mix=0.5), r"root_mix needs .* \[N, 3\]"),
        (2, 2, {}, r"leaf_net must return shape \[N\], \[N, 1\] or \[N, 3\]"),
        (1, 2, dict(variant="max"), "variant must be one of"),
        (1, 2, dict(beta=0), "beta must be positive"),
        (1, 2, dict(beta=float("nan")), "beta must be positive"),
        (1, 2, dict(probability_floor=1), "probability_floor must be"),
        (1, 2, dict(root_mix=-0.1), "root_mix must be"),
        (1, 2, dict(learn_root_mix=True), "starting root_mix above 0"),
        (1, 2, dict(chunk_size=0), "chunk_size must be at least 1"),
    ],
)
def test_bad_options_are_named(outputs, depth, options, message):
    with pytest.raises(ValueError, match=message):
        logits(grow(WORLD, ROOTS, depth=depth), Net(WORLD, outputs), **options)


def test_a_missing_tree_and_a_wrapped_network_are_named():
    actor = SoftTreeMaxActor(Net(WORLD))
    with pytest.raises(KeyError, match="Add a TreeExpansionTransform"):
        actor(TensorDict(observation=torch.zeros(3)))
    with pytest.raises(TypeError, match="plain module"):
        SoftTreeMaxActor(actor)


def test_the_policy_head_trains_the_root_net_on_stored_tree_logits():
    world = RandomWorld(0)
    roots, critic, policy = world.roots(4), Net(world), Net(world, 3, seed=1)
    tree = grow(world, roots, depth=3, hold=3)
    actor = SoftTreeMaxActor(critic, beta=2.0, root_mix=0.25, root_net=policy)
    acted = actor(with_tree(tree))
    expected = 0.75 * logits(tree, critic, beta=2.0) + 0.25 * policy(roots[1])
    assert_close(acted["logits"], expected)

    wanted = gradients(expected.log_softmax(-1), policy.parameters())
    critic.inputs.clear()
    critic.layers[0].weight.data += 1
    head = actor.get_policy_head().get_dist(acted.copy())
    assert_close(head.log_prob(acted["action"]), acted["action_log_prob"])
    assert_close(gradients(head.logits, policy.parameters()), wanted)
    assert not critic.inputs
    critic.layers[0].weight.data -= 1
    policy.inputs.clear()
    assert_close(pickle.loads(pickle.dumps(actor))(with_tree(tree))["logits"], expected)


def test_a_root_net_and_its_head_need_each_other():
    with pytest.raises(ValueError, match="root_net needs a root_mix"):
        SoftTreeMaxActor(torch.nn.Linear(1, 1), root_net=torch.nn.Linear(1, 2))
    with pytest.raises(ValueError, match="needs an actor with a root_net"):
        SoftTreeMaxActor(torch.nn.Linear(1, 2), root_mix=0.5).get_policy_head()


def test_compiling_works_in_pieces_and_a_full_graph_says_so():
    network, tree = torch.nn.Linear(1, 1), grow(Counting(2), Counting(2).roots(3), depth=2)
    tree["frames"] = tree["frames"].float().unsqueeze(-1)
    actor = SoftTreeMaxActor(network)
    expected = actor(with_tree(tree))["logits"]
    with pytest.raises(Exception, match=r"torch\.compile\(leaf_net, dynamic=True\)"):
        torch.compile(actor, backend="eager", fullgraph=True)(with_tree(tree))
    assert_close(torch.compile(actor, backend="eager")(with_tree(tree))["logits"], expected)
    actor = SoftTreeMaxActor(torch.compile(network, backend="eager", dynamic=True, fullgraph=True))
    assert_close(actor(with_tree(tree))["logits"], expected)


def test_gae_over_a_tree_critic_says_to_turn_vmap_off():
    network = Net(WORLD)

    def best(tree):
        return TreeView(tree).action_values(network).amax(-1, keepdim=True)

    step = with_tree(grow(WORLD, ROOTS, depth=2))
    ended = torch.zeros(*step.shape, 1, dtype=torch.bool)
    step["next"] = step.clone().update({"reward": ended.double(), "done": ended, "terminated": ended})
    critic = TensorDictModule(best, ["tree"], ["state_value"])
    options = dict(gamma=0.5, lmbda=0.0, value_network=critic)
    with pytest.raises(RuntimeError, match="deactivate_vmap=True"):
        GAE(**options)(step.clone())
    assert_close(GAE(**options, deactivate_vmap=True)(step)["advantage"], -0.5 * best(step["tree"]))


def test_a_tree_from_inference_mode_can_be_learned_from():
    network = Net(WORLD)
    with torch.inference_mode():
        tree = grow(WORLD, ROOTS, depth=2)
    actual, expected = (logits(each, network) for each in (tree, grow(WORLD, ROOTS, depth=2)))
    assert_close(gradients(actual, network.parameters()), gradients(expected, network.parameters()))
