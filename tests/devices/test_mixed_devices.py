"""Envs, networks and models on different devices either work together or are refused by name."""

import copy
import re

import pytest
import torch
from torch import nn
from torchrl.collectors import Collector
from torchrl.envs import GymEnv, TransformedEnv

from tests.devices.variants import parametrize_devices
from tests.models.envs import Dynamics, Learned, cartpole, mdp
from tests.tree.worlds import Counting, grow
from torchrl_stm import AtariEnv, Outcomes, SoftTreeMaxActor, TreeExpansionTransform, TreeView
from torchrl_stm.tree.entry import limits

pytestmark = pytest.mark.triton
PLACES = [("cpu", "cuda"), ("cpu", "mps"), ("cuda", "cpu"), ("cuda", "cuda:1"), ("cuda", "cuda")]


def logits_and_gradient(network, env_device, device):
    network = copy.deepcopy(network).to(device)
    tree = TreeExpansionTransform(3, max_width=27, scorer=network, behaviour=network, prune="unbiased")
    env = TransformedEnv(mdp(num_envs=2).to(env_device), tree)
    env.set_seed(0)
    actor = SoftTreeMaxActor(network, learn_beta=True, root_mix=0.5, learn_root_mix=True, chunk_size=4)
    with torch.no_grad():
        logits = actor(env.reset())["logits"]
    assert logits.device.type == env_device
    actor = SoftTreeMaxActor(network, learn_beta=True, root_mix=0.5, learn_root_mix=True)
    actor(env.reset())["logits"].square().sum().backward()
    return logits.cpu(), network.weight.grad.cpu()


@parametrize_devices(("env_device", "device"), PLACES)
def test_a_network_anywhere_scores_guides_and_acts_as_on_the_cpu(gpu, books, env_device, device):
    network = nn.Embedding(12, 3)
    expected = logits_and_gradient(network, "cpu", "cpu")
    torch.testing.assert_close(
        logits_and_gradient(network, env_device, device), expected, **gpu.sum_tolerance
    )


@parametrize_devices(("device",), [("cuda",), ("mps",)])
def test_a_collector_moves_the_cpus_trees_to_its_policy(gpu, device):
    network = nn.Embedding(12, 3).to(device)
    env = TransformedEnv(mdp(num_envs=2), TreeExpansionTransform(3, max_width=27, scorer=network))
    options = {"frames_per_batch": 4, "policy_device": device, "auto_register_policy_transforms": False}
    batch = next(iter(Collector(env, SoftTreeMaxActor(network), **options)))
    tree = TreeView(batch["tree"].to(device))
    assert tree.action_values(nn.Embedding(12, 1).to(device)).isfinite().all()


def test_action_values_and_their_derivatives_are_summed_in_a_fixed_order(gpu):
    tree = TransformedEnv(mdp(num_envs=2), TreeExpansionTransform(3, max_width=27)).reset()["tree"]
    assert tree["chances"].shape[-2] == 3
    critic, results = nn.Embedding(12, 1), []
    for device in "cpu", "cuda", "cuda":
        network = copy.deepcopy(critic).to(device)
        values = TreeView(tree.to(device)).action_values(network)
        (first,) = torch.autograd.grad(values.square().sum(), network.weight, create_graph=True)
        (second,) = torch.autograd.grad(first.square().sum(), network.weight)
        assert values.device.type == device and second.any()
        results.append([each.cpu() for each in (values, first, second)])
    expected, actual, repeated = results
    torch.testing.assert_close(actual, expected, **gpu.sum_tolerance)
    torch.testing.assert_close(repeated, actual, rtol=0, atol=0)
    if gpu.is_fake:
        assert not gpu.unordered_sums


@parametrize_devices(("env_device", "device"), PLACES)
def test_a_learned_model_anywhere_gives_the_cpus_tree(gpu, books, env_device, device):
    dynamics, trees = Dynamics(), []
    for env_place, place in ("cpu", "cpu"), (env_device, device):
        model = Learned(copy.deepcopy(dynamics)).to(place)
        env = TransformedEnv(cartpole().to(env_place), TreeExpansionTransform(2, model=model))
        env.set_seed(0)
        trees.append(env.reset()["tree"].cpu().to_dict())
    torch.testing.assert_close(*trees)


@parametrize_devices(("env_device", "device"), PLACES[:-1])
@pytest.mark.parametrize("stray", ["capture", "states", "frames", "terminated", "merge_key"])
def test_a_model_that_answers_on_another_device_is_refused(gpu, env_device, device, stray):
    class Astray(Counting):
        def step(self, states, actions):
            outcomes = super().step(states, actions)._asdict()
            return Outcomes(**outcomes | ({stray: outcomes[stray].to(device)} if stray in outcomes else {}))

        def merge_key(self, states):
            return states.to(device) if stray == "merge_key" else states

    world = Astray(2)
    states, observations = (part.to(env_device) for part in world.roots(1))
    with pytest.raises(ValueError, match=f"Astray.*{stray}.* on {device}.*trees, are on {env_device}"):
        grow(world, (states.to(device) if stray == "capture" else states, observations), depth=2)


def test_trees_on_mps_are_refused(fake_gpu):
    with pytest.raises(ValueError, match=r"cannot be grown on mps.*Keep the env on the CPU"):
        TransformedEnv(mdp().to("mps"), TreeExpansionTransform(2)).reset()


def test_the_memory_guard_counts_the_gpu_consoles_screens(gpu, monkeypatch):
    monkeypatch.setattr(limits, "get_total_memory", lambda device: 1)

    def megabytes(backend):
        env = AtariEnv("Breakout", num_envs=4, device="cuda", backend=backend)
        with pytest.raises(MemoryError) as refusal:
            TransformedEnv(env, TreeExpansionTransform(5, max_width=1024)).reset()
        return float(re.search(r"up to ([\d.]+) MB", str(refusal.value))[1])

    assert megabytes("triton") - megabytes("numba") == pytest.approx(4096 * 3 * 210 * 160 / 1e6, abs=0.1)


class Proposal(nn.Linear):
    def forward(self, observations):
        centre = super().forward(observations).tanh()
        return torch.distributions.Uniform(centre - 1, centre + 1, validate_args=False)


@parametrize_devices(("env_device", "device"), [("cuda", None), ("cuda", "cpu"), ("cpu", "cuda")])
def test_candidates_are_drawn_for_an_env_anywhere(gpu, books, env_device, device):
    drawer = None if device is None else Proposal(3, 1).to(device)
    tree = TreeExpansionTransform(2, candidates=3, proposal=drawer, seed=0)
    env = TransformedEnv(GymEnv("Pendulum-v1", device=env_device), tree)
    with torch.no_grad():
        step = env.step(SoftTreeMaxActor(nn.Linear(3, 1))(env.reset()))
    view = TreeView(step["tree"])
    assert view.actions.device.type == env_device and view.paths == 9
    assert (view.actions == step["action"]).any() and len(view.actions.cpu().unique()) == 3
