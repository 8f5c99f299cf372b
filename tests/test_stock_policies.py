"""TorchRL's own actors and critics give what their plain networks give, wherever a network is taken."""

import itertools
import pickle
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from tensordict.nn import (
    CompositeDistribution,
    NormalParamExtractor,
    ProbabilisticTensorDictModule,
    ProbabilisticTensorDictSequential,
)
from tensordict.nn import TensorDictModule as Module
from tensordict.nn import TensorDictSequential as Sequence
from torch import distributions as D
from torch import nn
from torch.testing import assert_close
from torchrl import envs, modules
from torchrl.collectors import Collector
from torchrl.data import Composite
from torchrl.envs.utils import ExplorationType, set_exploration_type
from torchrl.modules import GRUModule, LSTMModule, ProbabilisticActor, QValueActor, ValueOperator
from torchrl.objectives import ClipPPOLoss

from torchrl_stm import (
    RollingTreeLoss,
    RollingTreeTransform,
    SoftTreeMaxActor,
    SoftTreeMaxPPOLoss,
    TreeExpansionTransform,
    TreeValueLoss,
    TreeView,
)


class Drift(gymnasium.Env):
    """Each action of any discrete space moves it differently. A mask forbids one of them in turn."""

    def __init__(self, actions, mask_key=None):
        self.action_space, self.mask_key = actions, mask_key
        entries = {"observation": spaces.Box(-9, 9, (3,))}
        self.observation_space = spaces.Dict(
            entries | ({mask_key: spaces.MultiBinary(4)} if mask_key else {})
        )

    def reset(self, *, seed=None, options=None):
        self.x, self.time = 0.3, 0
        return self.look(), {}

    def step(self, action):
        flat = spaces.flatten(self.action_space, action)
        self.x, self.time = float(np.sin(self.x + flat @ np.sqrt(2 + np.arange(len(flat))))), self.time + 1
        return self.look(), self.x, self.time == 7, False, {}

    def look(self):
        mask = {self.mask_key: np.int8(np.arange(4) != self.time % 4)} if self.mask_key else {}
        return {"observation": np.float32([self.x, self.x**2, self.time / 4])} | mask


FOUR = spaces.Discrete(4)


def drift(*transforms, actions=FOUR, one_hot=False, mask_key=None):
    base = envs.GymWrapper(Drift(actions, mask_key), categorical_action_encoding=not one_hot)
    env = envs.TransformedEnv(base, envs.Compose(*transforms))
    env.set_seed(0)
    return env


class Then(nn.Module):
    def __init__(self, network, function):
        super().__init__()
        self.network, self.function = network, function

    def forward(self, observations):
        return self.function(self.network(observations))


def writes(network, *keys):
    return Module(network, ["observation"], list(keys))


def stock(network, kind=D.Categorical, key="logits", **options):
    options = {"in_keys": [key], "return_log_prob": True} | options
    return ProbabilisticActor(writes(network, key), distribution_class=kind, **options)


def masked(network, kind=modules.MaskedCategorical, key="action_mask"):
    return stock(network, kind, in_keys={"logits": "logits", "mask": key})


def sums(logits, sizes):
    """A column for each combination, as an env's actions are counted."""
    starts = np.cumsum([0, *sizes[:-1]])
    return torch.stack([logits[:, starts + pick].sum(1) for pick in itertools.product(*map(range, sizes))], 1)


class Tempered(D.Categorical):
    def __init__(self, logits):
        super().__init__(logits=logits / 2)


class MultiOneHot(D.Distribution):
    """As a user writes it, since TorchRL has none."""

    def __init__(self, logits):
        self.parts = [modules.OneHotCategorical(part) for part in logits.split([2, 3], -1)]
        super().__init__(logits.shape[:-1], logits.shape[-1:], validate_args=False)

    def log_prob(self, value):
        return sum(part.log_prob(own) for part, own in zip(self.parts, value.split([2, 3], -1), strict=True))


def halves(logits):
    return logits.split([2, 3], -1)


def composite(network):
    """Its parts are not in the env's order."""
    return ProbabilisticActor(
        writes(Then(network, halves), ("params", "a", "logits"), ("params", "b", "logits")),
        in_keys=["params"],
        distribution_class=CompositeDistribution,
        distribution_kwargs={
            "distribution_map": {"b": D.Categorical, "a": D.Categorical},
            "name_map": {"b": "turn", "a": "push"},
        },
    )


def two_heads(network):
    heads = (
        ProbabilisticTensorDictModule({"logits": f"of_{key}"}, [key], distribution_class=D.Categorical)
        for key in ("turn", "push")
    )
    body = writes(Then(network, halves), "of_push", "of_turn")
    return ProbabilisticTensorDictSequential(body, *heads, return_composite=True)


def shared(network, value=None, kind=modules.ActorValueOperator):
    policy = ProbabilisticActor(
        Module(network, ["hidden"], ["logits"]),
        in_keys=["logits"],
        distribution_class=modules.OneHotCategorical,
    )
    value = value or ValueOperator(nn.Linear(3, 1), ["hidden"])
    return kind(writes(nn.Identity(), "hidden"), policy, value)


def action_critic():
    return ValueOperator(modules.MLP(7, 1, num_cells=[]), ["hidden", "action"])


def ordinal(scores):
    return modules.Ordinal(scores).probs.log()


def in_pairs(logits):
    return logits.unflatten(-1, (2, 2))


def normalised(logits, sizes):
    return sums(logits, sizes).log_softmax(-1)


def bits(logits):
    return logits @ torch.tensor([[0.0, 0, 1, 1], [0, 1, 0, 1]])


def same(logits):
    return logits


DICT = {"actions": spaces.Dict(turn=spaces.Discrete(3), push=spaces.Discrete(2))}
PAIRS, BITS = {"actions": spaces.MultiDiscrete([2, 2])}, {"actions": spaces.MultiBinary(2)}
LOG_SOFTMAX = partial(torch.log_softmax, dim=-1)
# The env, the network's outputs, the stock actor, and the logits that it stands for.
ACTORS = {
    "categorical": ({}, 4, stock, same),
    "one-hot": ({"one_hot": True}, 4, partial(stock, kind=modules.OneHotCategorical), same),
    "another encoding": ({"one_hot": True}, 4, stock, same),
    "renamed": ({}, 4, partial(stock, key=("my", "scores"), in_keys={"logits": ("my", "scores")}), same),
    "probs": ({}, 4, lambda net: stock(Then(net, torch.exp), key="probs"), LOG_SOFTMAX),
    "masked": ({"mask_key": "action_mask"}, 4, masked, same),
    "masked one-hot": (
        {"mask_key": "action_mask", "one_hot": True},
        4,
        partial(masked, kind=modules.MaskedOneHotCategorical),
        same,
    ),
    "ordinal": ({}, 4, partial(stock, kind=modules.Ordinal, key="scores"), ordinal),
    "subclass": ({}, 4, partial(stock, kind=Tempered), lambda logits: LOG_SOFTMAX(logits / 2)),
    "multi": (PAIRS, 4, lambda net: stock(Then(net, in_pairs)), partial(sums, sizes=[2, 2])),
    "independent": (
        PAIRS,
        4,
        lambda net: stock(net, lambda logits: D.Independent(D.Categorical(logits=in_pairs(logits)), 1)),
        partial(normalised, sizes=[2, 2]),
    ),
    "multi one-hot": (
        {"actions": spaces.MultiDiscrete([2, 3]), "one_hot": True},
        5,
        partial(stock, kind=MultiOneHot),
        partial(normalised, sizes=[2, 3]),
    ),
    "bernoulli": (BITS, 2, partial(stock, kind=D.Bernoulli), bits),
    "bernoulli probs": (
        BITS,
        2,
        lambda net: stock(Then(net, torch.sigmoid), D.Bernoulli, "probs"),
        lambda logits: LOG_SOFTMAX(bits(logits)),
    ),
    "composite": (DICT, 5, composite, partial(sums, sizes=[2, 3])),
    "two heads": (DICT, 5, two_heads, partial(sums, sizes=[2, 3])),
    "policy operator": ({}, 4, lambda net: shared(net).get_policy_operator(), same),
    "actor-critic's": (
        {},
        4,
        lambda net: shared(net, action_critic(), modules.ActorCriticOperator).get_policy_operator(),
        same,
    ),
}


def greedy(network):
    spec = drift().action_spec
    return Sequence(QValueActor(network, spec=spec), modules.EGreedyModule(spec))


def distributional(network):
    atoms = Then(network, lambda logits: logits.unflatten(-1, (2, 4)))
    return modules.DistributionalQValueActor(atoms, torch.tensor([-1.0, 3.0]), action_space="categorical")


# Where one value will do, these give that.
POLICIES = ACTORS | {
    "q": ({}, 4, partial(QValueActor, action_space="categorical"), same),
    "masked q": (
        {"mask_key": "action_mask"},
        4,
        partial(QValueActor, action_space="categorical", action_mask_key="action_mask"),
        same,
    ),
    "epsilon-greedy": ({}, 4, greedy, same),
    "distributional": ({}, 8, distributional, lambda out: 4 * (out[:, 4:] - out[:, :4]).sigmoid() - 1),
    "whole operator": ({}, 4, shared, same),
}


def case(name):
    options, outputs, make, meaning = POLICIES[name]
    network = nn.Linear(3, outputs)
    return partial(drift, **options), make(network), Then(network, meaning)


def assert_same_with_gradients(actual, expected, network):
    assert_close(actual, expected)
    weights = torch.randn_like(expected)
    got, wanted = (
        torch.autograd.grad(each, list(network.parameters()), weights) for each in (actual, expected)
    )
    assert all(gradient.any() for gradient in wanted)
    assert_close(got, wanted, atol=1e-4, rtol=1e-4)


def logits_of(actor, steps):
    state = torch.get_rng_state()
    with set_exploration_type(ExplorationType.RANDOM):
        logits = actor.get_dist_params(steps.copy())["logits"]
    assert torch.equal(state, torch.get_rng_state())
    return logits


@pytest.mark.parametrize("name", POLICIES)
def test_a_policy_is_the_root_and_the_leaf_at_depth_0(name):
    make, policy, plain = case(name)
    actor = partial(SoftTreeMaxActor, nn.Linear(3, 1), root_mix=0.3)
    steps = make(TreeExpansionTransform(1)).rollout(5, actor(root_net=policy))
    for given in steps, steps[0], steps.select("tree"):
        expected = logits_of(actor(root_net=plain), given)
        assert_same_with_gradients(logits_of(actor(root_net=policy), given), expected, plain)
    head = actor(root_net=policy).get_policy_head()
    assert_close(logits_of(head, steps.select(*head.in_keys)), expected)
    step = make(TreeExpansionTransform(0)).reset()
    assert_close(logits_of(SoftTreeMaxActor(policy), step), logits_of(SoftTreeMaxActor(plain), step))


@pytest.mark.parametrize("name", ACTORS)
def test_an_actor_scores_the_leaves(name):
    make, policy, plain = case(name)
    steps = make(TreeExpansionTransform(2)).rollout(7, SoftTreeMaxActor())
    actual, expected = (
        logits_of(SoftTreeMaxActor(net, root_mix=0.2, chunk_size=16), steps) for net in (policy, plain)
    )
    assert_same_with_gradients(actual, expected, plain)
    tree = TreeView(steps["tree"])
    assert_close(tree.evaluate(policy), tree.evaluate(plain))


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize("kind", [TreeExpansionTransform, RollingTreeTransform])
def test_a_policy_steers_a_tree(name, kind):
    make, policy, plain = case(name)

    def grown(network):
        scorer = network if name in ACTORS else None
        return TreeView(make(kind(3, hold=1, max_width=36, behaviour=network, scorer=scorer)).reset()["tree"])

    actual, expected = grown(policy), grown(plain)
    for member in "probabilities", "rewards", "scores":
        assert_close(getattr(actual, member), getattr(expected, member))


@pytest.mark.parametrize("name", POLICIES)
def test_the_rolling_loss_trains_a_policy(name):
    make, policy, plain = case(name)
    steps = make(TreeExpansionTransform(1)).rollout(7, SoftTreeMaxActor())
    tree = TreeView(steps["tree"])
    logits = plain(steps["observation"])
    logits = logits if tree.legal_actions is None else logits.where(tree.legal_actions, -torch.inf)
    expected = nn.functional.cross_entropy(logits, tree.action_index(steps["action"]))
    spec = make().full_action_spec_unbatched
    backwards = Composite(dict(reversed(list(spec.items()))))
    for action_spec in None, spec, backwards:
        assert_close(
            RollingTreeLoss(policy, None, action_spec=action_spec)(steps)["loss_behaviour"], expected
        )
    actual = RollingTreeLoss(policy, None, action_spec=spec)(steps)["loss_behaviour"]
    assert_same_with_gradients(actual, expected, plain)
    if name in ACTORS:
        assert_close(*(RollingTreeLoss(None, net, action_spec=spec)(steps) for net in (policy, plain)))


def best_of(values):
    return values.amax(-1, keepdim=True)


def value_of_likeliest(network):
    """The action critic of a policy whose logits are the network's."""
    critic = ValueOperator(Picked(network), ["hidden", "action"])
    return shared(network, critic, modules.ActorCriticOperator).get_critic_operator()


class Picked(Then):
    def __init__(self, network):
        super().__init__(network, None)

    def forward(self, hidden, action):
        return (self.network(hidden) * action).sum(-1, keepdim=True)


def shared_value(network):
    return shared(nn.Linear(3, 4), ValueOperator(Then(network, best_of), ["hidden"]))


CRITICS = {
    "value operator": lambda net: ValueOperator(Then(net, best_of)),
    "renamed": lambda net: ValueOperator(Then(net, best_of), out_keys=[("my", "value")]),
    "shared": lambda net: shared_value(net).get_value_operator(),
    "whole operator": shared_value,
    "action critic": value_of_likeliest,
    "q": partial(QValueActor, action_space="categorical"),
    "epsilon-greedy": greedy,
}


@pytest.mark.parametrize("name", CRITICS)
def test_a_critic_gives_its_value(name):
    network = nn.Linear(3, 4)
    plays = Module(lambda tree: TreeView(tree).best_path[0], ["tree"], ["action"])

    def results(critic):
        steps = drift(RollingTreeTransform(2, hold=1, max_width=8, scorer=critic)).rollout(4, plays)
        losses = TreeValueLoss(critic)(steps), RollingTreeLoss(None, critic, n_steps=2)(steps)
        tree = TreeView(steps["tree"])
        return tree.scores, tree.action_values(critic), logits_of(SoftTreeMaxActor(critic), steps), *losses

    with set_exploration_type(ExplorationType.RANDOM):
        assert_close(results(CRITICS[name](network)), results(Then(network, best_of)))


def test_the_best_value_of_a_masked_q_actor_needs_the_leaves_masks():
    make, policy, plain = case("masked q")
    with pytest.raises(KeyError, match=r"observation_key=\['observation', 'action_mask'\]"):
        make(TreeExpansionTransform(1, scorer=policy)).reset()
    tree = TreeView(make(TreeExpansionTransform(1, observation_key=list(policy.in_keys))).reset()["tree"])
    values = plain(tree.observations()["observation"])
    assert_close(tree.evaluate(policy), best_of(values[:, [0, 2, 3]]))


def test_the_root_keeps_a_mask_that_the_tree_does_not_follow():
    network = nn.Linear(3, 4)
    policy = masked(network, key="allowed")
    step = drift(TreeExpansionTransform(1), mask_key="allowed").reset()
    chances = SoftTreeMaxActor(root_net=policy, root_mix=0.1).get_dist(step).probs
    assert chances[0] == 0 and chances[1:].all()
    with pytest.raises(ValueError, match="Pass mask_key='allowed'"):
        drift(TreeExpansionTransform(2, behaviour=policy), mask_key="allowed").reset()


def test_a_mask_of_indices_is_followed():
    network, indices = nn.Linear(3, 4), {"indices": "listed", "logits": "logits"}
    policy = stock(
        network, modules.MaskedCategorical, in_keys=indices, distribution_kwargs={"padding_value": -1}
    )
    step = drift(TreeExpansionTransform(0)).reset().set("listed", torch.tensor([3, 1, -1]))
    chances = SoftTreeMaxActor(policy, root_net=policy, root_mix=0.5).get_dist(step).probs
    assert_close(chances[[3, 1]], policy.get_dist(step).probs[:2])


def test_the_root_reads_entries_that_the_leaves_lack():
    network = nn.Linear(1, 4)
    policy = ProbabilisticActor(
        Module(network, ["episode_reward"], ["logits"]), in_keys=["logits"], distribution_class=D.Categorical
    )
    actor = SoftTreeMaxActor(root_net=policy, root_mix=0.25)
    steps = drift(TreeExpansionTransform(1), envs.RewardSum()).rollout(4, actor)
    assert_close(steps["logits"], 0.75 * steps["tree_logits"] + 0.25 * network(steps["episode_reward"]))


class Unsafe(D.TransformedDistribution):
    def __init__(self, loc, scale):
        squash = [D.TanhTransform(), D.AffineTransform(0.5, 0.5)]
        super().__init__(D.Independent(D.Normal(loc, scale), 1), squash)


def continuous(kind=modules.TanhNormal, **options):
    network = nn.Sequential(nn.Linear(3, 2), NormalParamExtractor())
    return ProbabilisticActor(
        writes(network, "loc", "scale"),
        in_keys=["loc", "scale"],
        distribution_class=kind,
        distribution_kwargs=options,
        return_log_prob=True,
    )


@pytest.mark.parametrize("kind", [TreeExpansionTransform, RollingTreeTransform])
def test_a_continuous_actor_proposes_what_its_distribution_does(kind):
    actor = continuous(low=-2.0, high=2.0)
    plain = Then(actor[0].module, lambda given: modules.TanhNormal(*given, low=-2.0, high=2.0))

    def candidates(proposal):
        env = envs.GymEnv("Pendulum-v1").append_transform(kind(2, hold=1, candidates=3, proposal=proposal))
        env.set_seed(0)
        return TreeView(env.reset()["tree"]).actions

    for proposal in actor, modules.ActorCriticWrapper(actor, ValueOperator(nn.Linear(3, 1))):
        assert_close(candidates(proposal), candidates(plain))


@pytest.mark.parametrize(
    "make",
    [
        partial(continuous, low=0.0, high=1.0),
        partial(continuous, low=0.0, high=1.0, safe_tanh=False),
        partial(continuous, modules.TruncatedNormal, low=0.0, high=1.0),
        partial(continuous, Unsafe),
        lambda: Then(nn.Linear(3, 1), lambda out: D.Beta(2 + out.exp(), 3.0)),
    ],
)
def test_actions_on_the_bounds_have_a_finite_loss(make):
    proposal, steps = make(), drift().rollout(3)
    loss = RollingTreeLoss(proposal, None)
    inside = steps.clone().set("action", torch.tensor([[0.1], [0.5], [0.7]]))
    own = proposal.get_dist(inside) if hasattr(proposal, "get_dist") else proposal(inside["observation"])
    assert_close(loss(inside)["loss_behaviour"], -own.log_prob(inside["action"]).mean())
    on_bounds = loss(steps.set("action", torch.tensor([[0.0], [0.5], [1.0]])))["loss_behaviour"]
    gradients = torch.autograd.grad(on_bounds, list(proposal.parameters()))
    assert on_bounds.isfinite() and all(each.isfinite().all() and each.any() for each in gradients)


SCORE_PLACES = {
    "leaf_net": SoftTreeMaxActor,
    "scorer": lambda net: TreeExpansionTransform(2, scorer=net),
    "behaviour": lambda net: RollingTreeTransform(behaviour=net),
    "critic": TreeValueLoss,
    "scorer ": lambda net: RollingTreeLoss(None, net),
    "The leaf network": lambda net: TreeView(drift(TreeExpansionTransform(1)).reset()["tree"]).evaluate(net),
}
DRAW_PLACES = {
    "proposal": lambda net: TreeExpansionTransform(2, candidates=2, proposal=net),
    "behaviour ": lambda net: RollingTreeLoss(net, None),
}


@pytest.mark.parametrize("place", SCORE_PLACES)
def test_what_has_no_score_is_refused(place):
    with pytest.raises(
        TypeError, match=f"{place.strip()} draws continuous actions from TanhNormal.*proposal="
    ):
        SCORE_PLACES[place](continuous())
    with pytest.raises(TypeError, match=f"{place.strip()} reads 'action'"):
        SCORE_PLACES[place](ValueOperator(nn.Bilinear(3, 4, 1), ["observation", "action"]))


def test_other_misfits_are_named():
    step = drift(TreeExpansionTransform(1)).reset()
    with pytest.raises(TypeError, match="leaf_net draws continuous actions from Normal"):
        SoftTreeMaxActor(continuous(partial(D.Normal)))(step)
    with pytest.raises(TypeError, match="root_net is an Actor"):
        SoftTreeMaxActor(root_net=modules.Actor(nn.Linear(3, 4)), root_mix=0.5)
    with pytest.raises(TypeError, match="compile the network that is in it"):
        SoftTreeMaxActor(torch.compile(stock(nn.Linear(3, 4)), backend="eager"))
    with pytest.raises(TypeError, match="TanhModule changes the action"):
        DRAW_PLACES["proposal"](Sequence(continuous(D.Normal), modules.TanhModule(["action"])))
    loss = TreeValueLoss(ValueOperator(nn.Linear(3, 1)))
    loss.set_keys(value="worth")
    with pytest.raises(KeyError, match="not the value key 'worth'"):
        loss(drift(TreeExpansionTransform(1)).rollout(2))


def recurrent(kind):
    memory = kind(input_size=3, hidden_size=5, in_key="observation", out_key="features")
    body = Sequence(memory, Module(nn.Linear(5, 4), ["features"], ["logits"]))
    policy = ProbabilisticActor(
        body, in_keys=["logits"], distribution_class=D.Categorical, return_log_prob=True
    )
    return memory, policy


@pytest.mark.parametrize("place", SCORE_PLACES | DRAW_PLACES)
@pytest.mark.parametrize("kind", [LSTMModule, GRUModule])
def test_a_recurrent_module_is_refused_away_from_the_root(place, kind):
    with pytest.raises(TypeError, match=rf"{place.strip()} is recurrent \({kind.__name__}\).* as root_net"):
        (SCORE_PLACES | DRAW_PLACES)[place](recurrent(kind)[1])


def test_other_recurrent_misfits_are_named():
    memory, policy = recurrent(GRUModule)
    with pytest.raises(KeyError, match=r"GRUModule.*InitTracker\(\).*make_tensordict_primer"):
        SoftTreeMaxActor(root_net=policy, root_mix=0.5)(drift(TreeExpansionTransform(1)).reset())
    with pytest.raises(TypeError, match="GRUModule inside a plain module"):
        SoftTreeMaxActor(root_net=nn.Sequential(memory), root_mix=0.5)
    with pytest.raises(TypeError, match=r"recurrent \(GRUCell\)"):
        SoftTreeMaxActor(Module(nn.GRUCell(3, 4), ["observation", "state"], [("next", "state")]))


def test_a_critic_beside_a_recurrent_policy_scores_the_leaves():
    (memory, policy), value = recurrent(GRUModule), nn.Linear(3, 1)
    both = modules.ActorCriticWrapper(policy, ValueOperator(value))
    step = drift(envs.InitTracker(), memory.make_tensordict_primer(), TreeExpansionTransform(1)).reset()
    expected = logits_of(SoftTreeMaxActor(value, root_net=policy, root_mix=0.5), step)
    assert_close(logits_of(SoftTreeMaxActor(both, root_net=both, root_mix=0.5), step), expected)


SHALLOW = partial(TreeExpansionTransform, 1)


def collect(kind, count=None, tree=SHALLOW):
    memory, policy = recurrent(kind)
    actor = SoftTreeMaxActor(nn.Linear(3, 1), root_net=policy, root_mix=0.5)
    base = drift().base_env if count is None else envs.SerialEnv(count, lambda: drift().base_env)
    env = envs.TransformedEnv(base, envs.Compose(tree(), envs.InitTracker(), memory.make_tensordict_primer()))
    collector = Collector(env, actor, frames_per_batch=10 * (count or 1))
    _, steps = itertools.islice(collector, 2)  # The second starts inside an episode.
    steps["advantage"], steps["value_target"] = torch.randn(2, *steps.shape, 1)
    return memory, policy, actor, steps


@pytest.mark.parametrize("kind", [LSTMModule, GRUModule])
@pytest.mark.parametrize(("count", "tree"), [(None, SHALLOW), (2, partial(RollingTreeTransform, 2, hold=1))])
def test_a_recurrent_root_remembers_and_learns_as_the_stock_actor(kind, count, tree):
    memory, policy, actor, steps = collect(kind, count, tree)
    key, starts = memory.in_keys[1], steps["is_init"][..., 0]
    assert starts.any() and torch.equal(steps[key].flatten(steps.ndim).any(-1), ~starts)
    with modules.set_recurrent_mode(True):  # from the first step's memory, through the batch
        own = policy.get_dist_params(steps.select(*policy.in_keys))["logits"]
    logits = (steps["tree_logits"] + own) / 2
    assert_close(steps["logits"], logits)

    ratios = (D.Categorical(logits=logits).log_prob(steps["action"]) - steps["action_log_prob"]).exp()
    wanted = torch.autograd.grad(-(ratios * steps["advantage"][..., 0]).mean(), list(policy.parameters()))
    critic = ValueOperator(nn.Linear(3, 1))
    for make, network in itertools.product(
        [ClipPPOLoss, SoftTreeMaxPPOLoss], [actor, actor.get_policy_head()]
    ):
        loss = make(network, critic)
        losses = loss(steps.clone())
        assert losses["kl_approx"].abs() < 1e-6
        assert_close(torch.autograd.grad(losses["loss_objective"], list(policy.parameters())), wanted)
    assert_close(logits_of(pickle.loads(pickle.dumps(actor)), steps), steps["logits"])


@pytest.mark.parametrize("kind", [LSTMModule, GRUModule])
def test_our_ppo_loss_takes_shuffled_steps_of_a_recurrent_root(kind):
    _, _, actor, steps = collect(kind)
    shuffled, critic = steps[torch.tensor([5, 6, 7, 2, 0, 9, 3])], ValueOperator(nn.Linear(3, 1))
    assert ClipPPOLoss(actor, critic)(shuffled.clone())["kl_approx"].abs() > 1e-4
    starts = shuffled["is_init"].clone()
    for batch in shuffled, shuffled.exclude("advantage", "value_target"):
        assert SoftTreeMaxPPOLoss(actor, critic)(batch)["kl_approx"].abs() < 1e-6
    assert torch.equal(shuffled["is_init"], starts)


@pytest.mark.parametrize("kind", [LSTMModule, GRUModule])
def test_our_ppo_loss_finds_the_advantages_of_a_critic_that_shares_the_memory(kind):
    memory, _, actor, steps = collect(kind)
    critic = Sequence(memory, ValueOperator(nn.Linear(5, 1), ["features"]))
    with torch.no_grad():
        now, later = (critic(part.select(*critic.in_keys))["state_value"] for part in (steps, steps["next"]))
    ended = steps["next", "terminated"]
    advantages = steps["next", "reward"] + 0.99 * later * ~ended - now
    for time in reversed(range(len(steps) - 1)):
        advantages[time] += 0.99 * 0.95 * advantages[time + 1] * ~ended[time]
    losses = SoftTreeMaxPPOLoss(actor, critic)(steps.exclude("advantage", "value_target"))
    assert_close(losses["loss_objective"], -advantages.mean())
    assert_close(losses["loss_critic"], advantages.square().mean())
