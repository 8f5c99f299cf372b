import copy
import io
import pickle

import pytest
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl import envs

from tests.models.envs import Walk, ale, cartpole, frozen_lake, mdp
from tests.models.futures import assert_same_trees, go_on, play, trees_differ, with_tree
from torchrl_stm import AtariEnv, SoftTreeMaxActor, SoftTreeMaxPPOLoss, TreeExpansionTransform

PRUNED = {"depth": 3, "prune": "sample"}


def stack():
    return envs.CatFrames(2, dim=-1, in_keys=["observation"])


ENVS = {
    "tabular": lambda: with_tree(mdp(num_envs=2), max_width=18, **PRUNED),
    "emulator": lambda: with_tree(
        AtariEnv("Breakout", repeat_action_probability=0.25), max_width=16, **PRUNED
    ),
    "copies": lambda: with_tree(frozen_lake(), num_samples=2),
    "stacked copies": lambda: with_tree(cartpole(), stack(), max_width=4, **PRUNED),
    "stateless": lambda: with_tree(Walk(0.1), stack(), max_width=9, **PRUNED),
    "serial": lambda: with_tree(envs.SerialEnv(2, mdp), max_width=18, **PRUNED),
}


def mid_episode(name):
    env = ENVS[name]()
    env.set_seed(1)
    return env, go_on(env, env.reset(), 3)[1]


def assert_same_future(first, second, data):
    expected, actual = go_on(first, data, 4)[0], go_on(second, data, 4)[0]
    assert (actual["next"].exclude("tree") == expected["next"].exclude("tree")).all()
    assert_same_trees(actual["next", "tree"], expected["next", "tree"])


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


def saved(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled])
@pytest.mark.parametrize("name", [name for name in ENVS if name != "serial"])
def test_a_copy_goes_on_as_the_original_and_takes_its_own_seed(name, duplicate):
    env, data = mid_episode(name)
    twin, reseeded = duplicate(env), duplicate(env)
    first = play(reseeded, 2)
    assert_same_future(env, twin, data)
    assert_same_trees(play(reseeded, 2)["tree"], first["tree"])


@pytest.mark.parametrize("name", ["tabular", "emulator", "serial"])
def test_state_dicts_restore_the_future_and_the_current_tree(name):
    env, data = mid_episode(name)
    fresh = ENVS[name]()
    fresh.reset()
    fresh.base_env.load_state_dict(saved(env.base_env.state_dict()))
    fresh.load_state_dict(saved(env.state_dict()))
    assert_same_trees(fresh.transform[-1].rebuild(data.exclude("tree"))["tree"], data["tree"])
    assert_same_future(env, fresh, data)


def test_a_state_dict_restores_the_samples():
    env, data = mid_episode("stateless")
    fresh = ENVS["stateless"]()
    fresh.reset()
    fresh.load_state_dict(saved(env.state_dict()))
    assert_same_trees(fresh.transform[-1].rebuild(data.exclude("tree"))["tree"], data["tree"])


@pytest.mark.parametrize("name", ENVS)
def test_moving_to_a_device_changes_nothing(name):
    (env, data), (moved, _) = mid_episode(name), mid_episode(name)
    moved = moved.to("cpu")
    assert moved.observation_spec["tree"].device == torch.device("cpu")
    assert_same_future(env, moved, data)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", ["tabular", "emulator", "stacked copies", "serial"])
def test_moving_to_a_gpu_changes_nothing(name):
    (env, data), (moved, _) = mid_episode(name), mid_episode(name)
    data = env.rand_action(data)
    tree = moved.to("cuda").step(data.to("cuda"))["next", "tree"]
    assert tree["frames"].is_cuda
    assert_same_trees(tree.cpu(), env.step(data)["next", "tree"])


@pytest.mark.parametrize("name", ENVS)
def test_the_envs_seed_repeats_a_rollout(name):
    env = ENVS[name]()
    first, other, again = play(env, 4), play(env, 4, seed=1), play(env, 4)
    assert_same_trees(again["tree"], first["tree"])
    assert trees_differ(other["tree"], first["tree"])


def test_the_envs_seed_reaches_pruning_in_an_env_that_ignores_it():
    env = with_tree(ale(obs_type="ram"), max_width=16, **PRUNED).append_transform(envs.StepCounter())
    trees = []
    for seed in 0, 0, 1:
        env.set_seed(seed)
        trees.append(env.reset())
    assert torch.equal(trees[0]["observation"], trees[2]["observation"])
    assert_same_trees(trees[0]["tree"], trees[1]["tree"])
    assert trees_differ(trees[0]["tree"], trees[2]["tree"])


def test_a_clone_serves_another_env():
    transform = TreeExpansionTransform(2, max_width=None)
    first = envs.TransformedEnv(mdp(0), transform)
    first.reset()
    second = envs.TransformedEnv(mdp(1, num_envs=2), transform.clone())
    fresh = envs.TransformedEnv(mdp(1, num_envs=2), TreeExpansionTransform(2, max_width=None))
    assert_same_trees(second.reset(state=3)["tree"], fresh.reset(state=3)["tree"])


def make_loss(seed):
    torch.manual_seed(seed)
    actor = SoftTreeMaxActor(nn.Embedding(12, 3), beta=1 + seed, learn_beta=True)
    return SoftTreeMaxPPOLoss(actor, TensorDictModule(nn.Embedding(12, 1), ["observation"], ["state_value"]))


def restored(module):
    fresh = make_loss(1)
    fresh = fresh if isinstance(module, SoftTreeMaxPPOLoss) else fresh.actor_network
    fresh.load_state_dict(saved(module.state_dict()))
    return fresh


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled, restored, lambda module: module.to("cpu")])
def test_copies_of_the_actor_and_the_loss_give_the_same_values(duplicate):
    loss = make_loss(0)
    with torch.no_grad():
        batch = ENVS["tabular"]().rollout(5, loss.actor_network)
    expected = loss(batch.clone())
    logits = duplicate(loss.actor_network)(batch.select("tree"))["logits"]
    torch.testing.assert_close(logits, batch["logits"])
    torch.testing.assert_close(duplicate(loss)(batch.clone()).to_dict(), expected.to_dict())
