"""Rolling trees on small random worlds, against brute force."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.tree.brute_force import logits_of
from tests.tree.rolling.world_env import GAMMA, Stretches, World, rolling
from tests.tree.worlds import Net, assert_same_trees, logits
from torchrl_stm import SoftTreeMaxActor, TreeExpansionTransform, TreeView

KINDS = {
    "steps": World,
    "stretches": Stretches,
    "outcomes": lambda seed, **options: World(seed, outcomes=2, **options),
    "masked": lambda seed, **options: World(seed, masked=True, **options),
}


def assert_leaves_are_real(env, data):
    world, view = env.base_env.world, TreeView(data["tree"])
    observations, horizons = view.observations(), view.leaf_discount().log() / view.gamma.log()
    for row, state in enumerate(env.base_env.state):
        real = world.ends(state, data["observation"][row], round(float(horizons[row])))
        for leaf, action in view.probabilities[row].nonzero().tolist():
            seen = None if view.terminated[row, leaf] else tuple(observations[row, leaf].tolist())
            assert (action, view.rewards[row, leaf].item(), seen) in real
    assert_close(view.probabilities.sum(1), view.legal_actions.double())


def assert_best_paths_gain_the_most(env, data):
    world, view = env.base_env.world, TreeView(data["tree"])
    best = view.rewards.where(view.mask, -torch.inf).amax(1)
    for path, state, promised in zip(view.best_path, env.base_env.state, best, strict=True):
        total, ended = 0.0, False
        for step, action in enumerate(path[path >= 0]):
            assert not ended
            at = state, action, 0
            total, state, ended = (
                total + GAMMA**step * world.rewards[at],
                world.successors[at],
                world.terminated[at],
            )
        assert total == promised


@settings(max_examples=120, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(list(KINDS)),
    sizes=st.sampled_from([(4, 1), (6, 2), (6, 3), (4, 4)]),
    width=st.integers(2, 9),
    death=st.sampled_from([0, 0.15, 0.5]),
    noise=st.sampled_from([0, 0.2]),
    options=st.fixed_dictionaries(
        {
            "switch": st.sampled_from([0, 0.4]),
            "persist": st.sampled_from([0, 0.8]),
            "novelty": st.sampled_from([0, 1]),
            "weigh": st.sampled_from(["score", "rank"]),
            "merge": st.booleans(),
            "reuse": st.booleans(),
        }
    ),
    events=st.lists(st.sampled_from(["best", "best", "sampled", "any", "reset"]), min_size=8, max_size=14),
)
def test_every_path_stays_real_whatever_the_env_does(seed, kind, sizes, width, death, noise, options, events):
    torch.manual_seed(seed)
    world = KINDS[kind](seed, states=12, actions=2 + seed % 2, stack=1 + seed % 3, death=death, shades=9)
    env = rolling(world, 3, noise, depth=sizes[0], hold=sizes[1], max_width=width, **options)
    data, actor = env.reset(), SoftTreeMaxActor()
    for event in events:
        assert_leaves_are_real(env, data)
        view = TreeView(data["tree"])
        assert view.mask.shape[1] <= width
        if world.num_outcomes == 1:
            assert_best_paths_gain_the_most(env, data)
        if event == "reset":
            data = env.reset(data.set("_reset", torch.tensor([[True], [False], [seed % 2 == 0]])))
            continue
        anything = torch.multinomial(world.legal[env.base_env.state].double(), 1)[:, 0]
        choices = {"best": view.best_path[:, 0], "sampled": actor(data)["action"], "any": anything}
        world.stepped.clear()
        taken = env.step(data.set("action", choices[event]))
        after = TreeView(taken["next", "tree"])
        assert after.simulator_steps.sum() == len(world.stepped)
        assert torch.equal(after.mask.any(1), ~taken["next", "terminated"][:, 0])
        data = env.maybe_reset(env.step_mdp(taken))


@pytest.mark.parametrize("variant", ["cumulative", "exponentiated"])
@pytest.mark.parametrize("kind", KINDS)
def test_unpruned_it_is_the_held_tree_at_the_start_of_each_stretch(kind, variant):
    world = KINDS[kind](4, states=30, death=0.04, shades=9)
    network, sizes = (
        Net(world),
        {"depth": 4, "hold": 2, "max_width": None, "behaviour": Net(world, 3, seed=1)},
    )
    env, clocks, rolls = rolling(world, 3, **sizes), torch.zeros(3, dtype=torch.int64), 0
    env.append_transform(TreeExpansionTransform(**sizes, gamma=GAMMA, model=world, tree_key="held"))
    data, options = env.reset(), {"variant": variant, "beta": 0.3}
    for _ in range(12):
        ours, held = (data[key][clocks % 2 == 0] for key in ("tree", "held"))
        if len(ours):
            assert_close(logits(ours, network, **options), logits(held, network, **options))
            assert_close(TreeView(ours).action_values(network), TreeView(held).action_values(network))
        rolls += int(((clocks % 2 == 0) & (clocks > 0)).sum())
        taken, data = env.step_and_maybe_reset(SoftTreeMaxActor()(data))
        clocks = (clocks + 1) * ~taken["next", "done"][:, 0]
    assert rolls > 8


@pytest.mark.parametrize(("kind", "steps_left"), [("steps", 6), ("stretches", 4)])
def test_inside_a_stretch_the_held_action_is_the_only_one(kind, steps_left):
    world = KINDS[kind](1, states=30, death=0)
    env, network = rolling(world, depth=6, hold=3, max_width=None), Net(world)
    data = env.reset()
    for _ in range(2):
        data = env.step_mdp(env.step(data.set("action", torch.tensor([2]))))
    # One more step of action 2, then any stretch.
    _, state, seen, reward, _ = next(world.outcomes(int(env.base_env.state), data["observation"][0], 2))
    rest = world.paths(state, seen, steps_left - 1, GAMMA, hold=3)
    paths = [
        path._replace(first_action=2, probability=path.probability / 3, reward=reward + GAMMA * path.reward)
        for path in rest
    ]
    assert TreeView(data["tree"]).legal_actions.tolist() == [[False, False, True]]
    assert_close(
        logits(data["tree"], network)[0, 2:], logits_of(paths, network, steps_left, GAMMA, "cumulative", 1)
    )


def test_without_a_network_the_actor_takes_the_scorers_values():
    world = World(2, states=30, shades=9)
    scorer = Net(world)
    data = rolling(world, 2, depth=4, hold=2, max_width=6, scorer=scorer).reset()
    view = TreeView(data["tree"])
    assert_close(SoftTreeMaxActor()(data)["logits"], logits(data["tree"], scorer))
    scores = (view.rewards / GAMMA**4 + view.evaluate(scorer)[..., 0]).where(view.mask, -torch.inf)
    assert (view.probabilities[[0, 1], scores.argmax(1), view.best_path[:, 0]] > 0).all()


@pytest.mark.parametrize("kind", KINDS)
def test_tensors_give_the_same_trees_as_arrays(kind, as_on_a_gpu):
    def trees():
        torch.manual_seed(0)
        world = KINDS[kind](5, states=40, death=0.25, shades=9)
        options = {"depth": 6, "hold": 2, "max_width": 6, "switch": 0.3, "novelty": 0.5, "weigh": "rank"}
        env = rolling(world, 3, 0.1, persist=0.5, **options)
        return env.rollout(20, SoftTreeMaxActor(), break_when_any_done=False)["tree"]

    on_host = trees()
    as_on_a_gpu()
    assert_close(trees().to_dict(), on_host.to_dict())


def test_an_envs_trees_do_not_depend_on_the_other_envs():
    world, trees = Stretches(5, states=40, death=0, shades=9), []
    for other_action in 0, 1:
        env = rolling(world, 2, depth=6, hold=2, max_width=5, switch=0.3, novelty=1)
        data = env.reset()
        for _ in range(9):
            actions = torch.tensor([TreeView(data["tree"]).best_path[0, 0], other_action])
            data = env.step_mdp(env.step(data.set("action", actions)))
        trees.append(data["tree"][0])
    assert_same_trees(*trees)
