"""Each GPU has a generator of its own, which need not be that of the env's device."""

from functools import partial
from unittest import mock

import pytest
import torch
from torch import nn
from torchrl.envs import TransformedEnv

from tests.devices.variants import parametrize_devices
from tests.models.envs import Dynamics, Learned, cartpole, mdp
from torchrl_stm import TreeExpansionTransform, TreeView
from torchrl_stm.tree import networks

pytestmark = pytest.mark.triton


@pytest.fixture
def generators(gpu, monkeypatch):
    """The stand-in's operations all draw on the CPU, so the tests pass these by hand."""
    generators = {f"cuda:{index}": each for index, each in enumerate(torch.cuda.default_generators)}
    if not gpu.is_fake:
        return generators
    mps = torch.Generator()
    monkeypatch.setattr(torch.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.mps, "get_rng_state", mps.get_state)
    monkeypatch.setattr(torch.mps, "set_rng_state", mps.set_state)
    return generators | {"mps": mps}


def with_noisy_model(env_device, device, noise):
    class Noisy(Dynamics):
        def forward(self, observation, action):
            return super().forward(observation + noise(observation.shape), action)

    tree = TreeExpansionTransform(2, model=Learned(Noisy()).to(device))
    return TransformedEnv(cartpole().to(env_device), tree)


def with_noisy_scorer(env_device, device, noise):
    """A plain function, with no weights to tell where it runs."""
    tree = TreeExpansionTransform(3, max_width=27, scorer=lambda states: noise(len(states)).to(env_device))
    return TransformedEnv(mdp().to(env_device), tree)


@pytest.mark.parametrize("make", [with_noisy_model, with_noisy_scorer])
@parametrize_devices(
    ("env_device", "device"),
    [("cpu", "cuda:0"), ("cpu", "mps"), ("cuda:0", "cuda:0"), ("cuda:0", "cuda:1"), ("cuda:1", "cuda:1")],
)
def test_draws_on_any_gpu_follow_the_seed_and_spare_the_real_stream(generators, make, env_device, device):
    generator, draws = generators[device], []

    def noise(shape):
        draws.append(torch.rand(shape, generator=generator, device=generator.device))
        return draws[-1].to(device)

    def drawn(seed):
        draws.clear()
        env.set_seed(seed)
        env.reset()
        return torch.cat([each.flatten() for each in draws]).tolist()

    env = make(env_device, device, noise)
    before = generator.get_state()
    assert drawn(0) == drawn(0) != drawn(1)
    assert generator.get_state().equal(before)


@pytest.fixture
def checkpointed_generator(gpu, generators, monkeypatch):
    """The generator of `cuda:0`, whose state `checkpoint` saves and restores."""
    generator = generators["cuda:0"]
    if not gpu.is_fake:
        yield generator
        return
    # Autograd saves tensors without the stand-in, so their devices would seem to change.
    monkeypatch.setattr(networks, "checkpoint", partial(networks.checkpoint, determinism_check="none"))
    # `monkeypatch` is undone after the fake device, and would leave the fake's `_initialized` behind.
    with mock.patch.multiple(
        torch.cuda,
        _initialized=True,
        get_rng_state=lambda *_: generator.get_state(),
        set_rng_state=lambda state, *_: generator.set_state(state),
    ):
        yield generator


def test_the_backward_pass_repeats_the_draws_of_a_gpu_network_on_a_cpus_tree(checkpointed_generator):
    generator = checkpointed_generator

    class Noisy(nn.Embedding):
        def forward(self, states):
            noise = torch.rand(len(states), 1, generator=generator, device=generator.device)
            return super().forward(states) * noise.cuda()

    network = Noisy.from_pretrained(torch.ones(12, 1), freeze=False).cuda()
    tree = TreeView(TransformedEnv(mdp(), TreeExpansionTransform(3)).reset()["tree"])
    total = tree.evaluate(network, chunk_size=1).sum()
    # `backward` would run the network again without the stand-in.
    (gradient,) = torch.autograd.graph._engine_run_backward(
        (total,), (torch.ones(()),), False, False, (network.weight,), False, accumulate_grad=False
    )
    assert tree.distinct_leaves > 1
    torch.testing.assert_close(gradient.cpu().sum(), total.detach())  # as every weight is 1
