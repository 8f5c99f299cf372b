import contextlib
import functools
import multiprocessing
import types

import pytest
import torch
from torch import nn
from torchrl.collectors import Collector
from torchrl.envs import EnvCreator, ParallelEnv

from tests.models.envs import Dynamics, Learned, cartpole, mdp
from tests.models.futures import assert_same_trees, play, trees_differ, with_tree
from tests.models.parallel.processes import parallel
from torchrl_stm import SoftTreeMaxActor, TreeView


def scored(net):
    return with_tree(mdp(), depth=3, max_width=18, scorer=net)


def network():
    torch.manual_seed(0)
    return nn.Embedding(12, 1)


def optimise(net):
    """One real step, after which the scores have the opposite order."""
    optimiser = torch.optim.SGD(net.parameters(), lr=5.0)
    net.weight.square().sum().backward()
    optimiser.step()


def test_a_scorer_in_a_parallel_env_follows_the_optimiser():
    net = network().share_memory()
    env = parallel(1, EnvCreator(scored, net=net))
    try:
        before = play(env, 4)[0]
        optimise(net)
        after = play(env, 4)[0]
    finally:
        env.close()
    assert trees_differ(before["tree"], after["tree"])
    assert_same_trees(after["tree"], play(scored(net), 4)["tree"])


def test_a_collector_in_several_processes_follows_the_optimiser():
    net = network().share_memory()
    actor = SoftTreeMaxActor(net, beta=0.1)
    options = {"num_collectors": 2, "sync": True, "auto_register_policy_transforms": False}
    collector = Collector(EnvCreator(scored, net=net), actor, frames_per_batch=8, **options)
    try:
        batches = iter(collector)
        next(batches)
        stale = network()
        optimise(net)
        collector.update_policy_weights_()
        # Each worker's first tree was waiting from the batch before.
        batch = next(batches).clone()[:, 1:].reshape(-1)
    finally:
        collector.shutdown()
    assert ("next", "tree") not in batch.keys(True)
    torch.testing.assert_close(actor(batch.select("tree"))["logits"], batch["logits"])

    def trees(scorer):
        env = with_tree(mdp(num_envs=len(batch)), depth=3, max_width=18, scorer=scorer)
        return env.reset(state=batch["observation"])["tree"]

    assert_same_trees(batch["tree"], trees(net))
    assert trees_differ(batch["tree"], trees(stale))


def test_a_copied_scorer_stops_a_real_worker(capfd):
    env = ParallelEnv(1, functools.partial(scored, network()))
    with pytest.raises(RuntimeError):
        env.reset()
    with contextlib.suppress(RuntimeError):
        env.close()
    assert "a copy, which the optimiser never updates" in capfd.readouterr().err


@pytest.fixture
def in_a_worker(monkeypatch):
    process = types.SimpleNamespace(_target=Collector.rollout, name="worker")
    monkeypatch.setattr(multiprocessing, "current_process", lambda: process)


def closure(net):
    return lambda observations: net(observations)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: scored(network().to("meta")), "scorer are on the meta device"),
        (lambda: scored(closure(network())), "scorer are a copy"),
        (lambda: scored(network().forward), "scorer are a copy"),
        (lambda: with_tree(mdp(), depth=2, behaviour=nn.Embedding(12, 3)), "behaviour are a copy"),
        (lambda: with_tree(cartpole(), model=Learned(Dynamics())), "model are a copy"),
    ],
)
def test_every_kind_of_stale_network_is_refused(in_a_worker, make, message):
    env = make()
    for _ in range(2):
        with pytest.raises(RuntimeError, match=message + r".*EnvCreator\(make_env, net=net.share_memory"):
            env.reset()


def test_a_frozen_scorer_needs_no_sharing(in_a_worker):
    assert TreeView(scored(network().requires_grad_(False)).reset()["tree"]).paths > 0


@pytest.mark.parametrize("training", [True, False])
def test_the_networks_mode_and_the_global_generator_are_left_alone(training):
    net = nn.Sequential(network(), nn.Dropout(0.5)).train(training)
    env = scored(net)
    modes = []
    net.register_forward_hook(lambda module, *_: modes.append(module.training))
    state = torch.get_rng_state()
    for change in env.eval, env.train, functools.partial(env.to, "cpu"):
        change()
        assert not env.reset()["tree", "rewards"].requires_grad
    assert set(modes) == {training} and net.training == training
    assert torch.equal(torch.get_rng_state(), state)
    assert not list(env.parameters())
