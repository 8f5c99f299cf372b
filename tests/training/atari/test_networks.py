import copy
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from torchrl.envs import TransformedEnv
from torchrl.objectives.value import GAE

from tests.training.runs import SMALL, command, newest
from torchrl_stm import AtariEnv, TreeExpansionTransform, TreeView
from torchrl_stm.kernels.windows import distinct_windows
from torchrl_stm.training import AtariCritic, AtariNetwork, load_agent
from torchrl_stm.training.atari import patches
from torchrl_stm.training.hardware import choose_precision
from torchrl_stm.training.learners.numerics import forget_faded_moments


@pytest.fixture(scope="module")
def leaves():
    env = TransformedEnv(AtariEnv("Breakout", num_envs=2), TreeExpansionTransform(depth=2))
    env.set_seed(0)
    tree = TreeView(env.rollout(12)["tree"][:, -1])
    return tree.observations()[tree.mask]


@settings(derandomize=True, deadline=None, max_examples=50)
@given(arrays(np.int32, (5, 6), elements=st.sampled_from([0, 1, -1, 2**31 - 1])), st.integers(1, 3))
def test_windows_get_one_number_exactly_if_they_are_equal(images, size):
    places = (np.arange(7 - size)[:, None] + np.arange(size)).astype(np.uint32)
    windows, numbers = distinct_windows(images, places)
    np.testing.assert_array_equal(windows[numbers], images[:, places])
    assert len(windows) == len(np.unique(images[:, places].reshape(-1, size), axis=0))


@pytest.mark.parametrize(
    "frames", ["leaves", "noise", "one", "channels_last", "one_pixel_apart", "background"]
)
def test_merged_patches_give_the_outputs_and_gradients_of_torchs_convolutions(leaves, frames):
    noise = torch.randint(256, (3, 4, 84, 84), dtype=torch.uint8)
    near = noise[:1].repeat(4, 1, 1, 1)
    for row, place in enumerate([(0, 0, 0), (3, 83, 83), (1, 42, 7)]):
        near[row][place] += 128
    pixels = {
        "leaves": leaves,
        "noise": noise,
        "one": leaves[:1],
        "channels_last": leaves.contiguous(memory_format=torch.channels_last),
        "one_pixel_apart": near,
        "background": leaves,
    }[frames]
    background = noise[0, 0] if frames == "background" else None
    plain = AtariNetwork(3, channels=6, hidden_size=16, background=background)
    for parameter in plain.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    merged = copy.deepcopy(plain)
    merged.merge_patches = True
    weights, results = torch.randn(len(pixels), 4), []
    for network in plain, merged:
        output = torch.cat([network(pixels), network.value(pixels)], 1)
        results.append((output, torch.autograd.grad((output * weights).sum(), list(network.parameters()))))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


def test_a_trees_leaves_share_most_of_their_patches(leaves, monkeypatch):
    shares = []

    def count(images, places):
        windows, numbers = distinct_windows(images, places)
        shares.append(len(windows) / numbers.size)
        return windows, numbers

    monkeypatch.setattr(patches, "distinct_windows", count)
    AtariNetwork(4, channels=2, hidden_size=8, merge_patches=True)(leaves)
    assert len(shares) >= 4 and max(shares) < 0.5


def test_frames_that_cannot_be_merged_are_convolved_as_usual(leaves):
    network = AtariNetwork(4, channels=2, hidden_size=8, merge_patches=True)
    torch.testing.assert_close(network(leaves.float()), network(leaves))
    assert network(leaves[:0]).shape == (0, 4)
    with pytest.raises(RuntimeError, match="4 channels"):
        network(leaves[:, :3])


def test_a_background_is_subtracted_with_its_sign():
    pixels = torch.randint(256, (3, 4, 84, 84), dtype=torch.uint8)
    background = torch.randint(256, (84, 84), dtype=torch.uint8)
    network = AtariNetwork(3, channels=2, hidden_size=8, background=background)
    scores = network(pixels)
    network.background = None
    torch.testing.assert_close(scores, network((pixels.int() // 2 - background.int() // 2) * 255 / 64))
    with pytest.raises(ValueError, match=r"background must be uint8 of shape \[84, 84\]"):
        AtariNetwork(3, background=pixels[0])
    with pytest.raises(TypeError, match="takes uint8 frames"):
        AtariNetwork(3, background=background)(pixels.float())


def test_a_run_stores_the_background_of_its_game(finished_run, leaves, tmp_path):
    background = load_agent(finished_run, device="cpu").actor.leaf_net.background
    # The ball, the paddle and the score are all that is left.
    assert background.any() and 0 < (leaves != background).float().mean() < 0.02
    command("train", *SMALL, "--total-steps", "16", "--no-subtract-background", "--out", tmp_path)
    assert load_agent(tmp_path, device="cpu").actor.leaf_net.background is None


@torch.no_grad()
def test_a_loaded_critic_works_in_torchrls_gae_under_vmap(finished_run):
    agent = load_agent(finished_run, device="cpu")
    batch, critic = agent.make_env(2).rollout(3, agent.actor), AtariCritic(agent.actor.leaf_net)
    batch = batch.exclude("tree", ("next", "tree"))
    mapped, plain = (
        GAE(gamma=0.99, lmbda=0.95, value_network=critic, deactivate_vmap=off)(batch.clone())["advantage"]
        for off in (False, True)
    )
    assert plain.any()
    torch.testing.assert_close(mapped, plain)


@pytest.mark.parametrize("layer_norm", [False, True])
@pytest.mark.parametrize("shifted", [False, True])
def test_a_bfloat16_critic_works_in_torchrls_gae_under_vmap(layer_norm, shifted):
    batch, options = AtariEnv("Breakout", num_envs=2).rollout(3), dict(channels=4, layer_norm=layer_norm)
    exact, rounded = AtariNetwork(4, **options), AtariNetwork(4, bfloat16=True, **options)
    torch.nn.init.normal_(exact.value_head.weight)
    rounded.load_state_dict(exact.state_dict())
    expected, values = (
        GAE(gamma=0.99, lmbda=0.95, value_network=AtariCritic(net), shifted=shifted)(batch.clone())
        for net in (exact, rounded)
    )
    error = (values["state_value"] - expected["state_value"]).abs().max()
    assert 0 < error < 0.05 * exact.value_head.weight.norm()
    rounded.value(batch["pixels"]).sum().backward()
    assert rounded.convolutions[0].weight.grad.any()


def test_auto_precision_is_float32_on_a_cpu_that_has_bfloat16(monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True)
    assert choose_precision("auto", torch.device("cpu")) == "float32"


@pytest.mark.parametrize("current", [0, 1])
def test_auto_precision_is_that_of_the_chosen_gpu(current, monkeypatch):
    majors = 7, 8  # Compute capability 8 is the first with bfloat16.
    monkeypatch.setattr(torch.version, "hip", None)
    with mock.patch.multiple(
        torch.cuda,
        is_available=lambda: True,
        current_device=lambda: current,
        device=lambda device: mock.patch.object(torch.cuda, "current_device", lambda: device.index),
        get_device_properties=lambda index: mock.Mock(major=majors[index]),
    ):
        chosen = [choose_precision("auto", torch.device("cuda", index)) for index in (0, 1)]
        assert chosen == ["float32", "bfloat16"] and torch.cuda.current_device() == current


def test_depth_0_runs_the_trunk_once_an_update_and_learns_the_same(tmp_path, monkeypatch):
    passes, features = [], AtariNetwork._features

    def count(network, pixels):
        passes.append(torch.is_grad_enabled())
        return features(network, pixels)

    monkeypatch.setattr(AtariNetwork, "_features", count)
    flags = [*SMALL, "--depth", "0", "--total-steps", "32", "--variance-samples", "0"]
    command("train", *flags, "--out", tmp_path / "once")
    assert sum(passes) == 4
    # A tree of depth 0 has the root as its best leaf, so this is the same critic on a pass of its own.
    command("train", *flags, "--critic", "tree", "--out", tmp_path / "twice")
    assert sum(passes) == 4 + 8
    torch.testing.assert_close(newest(tmp_path / "once")["weights"], newest(tmp_path / "twice")["weights"])


def test_adams_moments_for_a_dead_unit_never_become_denormal():
    weight = torch.zeros(2, requires_grad=True)
    optimizer = torch.optim.Adam([weight])
    for update in range(1000):
        weight.grad = torch.tensor([1e-3, 0 if update else 1e-3])
        optimizer.step()
        if update % 100 == 0:
            forget_faded_moments(optimizer)
    assert optimizer.state[weight]["exp_avg"].tolist() == [pytest.approx(1e-3), 0]
