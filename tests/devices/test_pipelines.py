"""What a GPU owner runs first."""

import re
from collections import Counter
from pathlib import Path

import pytest
import torch
from torchrl.envs import Compose, RewardClipping, SerialEnv, TransformedEnv

from tests.devices.stand_in import saved_devices
from tests.devices.variants import parametrize_devices
from tests.training.runs import EVENTFUL, ROLLING, assert_same_run, command
from torchrl_stm import AtariEnv, RollingTreeTransform, SoftTreeMaxActor, TreeExpansionTransform, TreeView
from torchrl_stm.training import AtariNetwork, Settings
from torchrl_stm.training.assembly.parts import learner_of, make_task

pytestmark = pytest.mark.triton


def test_the_readmes_pipeline(gpu, books):
    code = re.search(
        r"```python\n(.*?)```", (Path(__file__).parents[2] / "README.md").read_text(), re.DOTALL
    )[1]
    code = re.sub(r"(AtariEnv\(.*?)\)", r"\1, device='cuda')", code)
    names = {}
    exec(re.sub(r"(AtariNetwork\(.*?\))", r"\1.cuda()", code), names)
    batch = names["batch"].update(
        {key: names["batch"]["next", "reward"] + 1 for key in ("advantage", "value_target")}
    )
    losses = names["loss"](batch.reshape(-1))
    (losses["loss_objective"] + losses["loss_critic"]).backward()
    assert all(weight.grad.is_cuda for weight in names["network"].parameters()) and gpu.launches[2:]


@pytest.mark.parametrize("preset", [EVENTFUL, [*ROLLING, "--game", "Breakout"]], ids=["ppo", "rolling"])
def test_training_resuming_and_evaluating(gpu, books, preset, tmp_path, capsys, monkeypatch):
    # By default, cuDNN may sum a convolution's gradients in a different order in each run.
    monkeypatch.setattr(torch.backends.cudnn, "deterministic", True)
    options = *preset, "--device", "cuda", "--total-steps", 32, "--checkpoint-every", 16
    options += "--max-num-frames-per-episode", 30
    whole, resumed = tmp_path / "whole", tmp_path / "resumed"
    command("train", *options, "--out", whole)
    command("train", *options, "--out", resumed, "--time-limit", "0.001s")
    command("train", "--resume", resumed, "--time-limit", "1h")
    assert "from step 16" in capsys.readouterr().err and gpu.launches[2:]
    if gpu.is_fake:
        assert not gpu.unordered_sums
        assert set(gpu.switches) == {True}, "the collector's stream did not wait for the first tree"
    assert set().union(*map(saved_devices, resumed.glob("checkpoints/*.pt"))) == {"cpu"}
    command("eval", resumed, "--episodes", 1, "--num-envs", 1, "--no-progress")
    assert_same_run(resumed, whole)


@pytest.mark.parametrize("depth", [1, 8])
@pytest.mark.parametrize("prune", ["topk", "unbiased"])
def test_the_host_waits_once_a_level(gpu, books, depth, prune):
    network = AtariNetwork(4, channels=2, hidden_size=8).cuda()
    tree = TreeExpansionTransform(depth, max_width=16, prune=prune, scorer=network, reuse=False)
    env, actor = (
        TransformedEnv(AtariEnv("Breakout", num_envs=2, backend="triton"), tree),
        SoftTreeMaxActor(network),
    )
    with torch.no_grad():
        current = actor(env.reset())  # Each kernel's first use checks it.
        with gpu.record_syncs() as syncs:
            env.step(actor(current))
    waits = Counter(syncs)
    assert waits.pop("view.py:_header") == 1
    if books == "device":
        assert waits == {"host.py:count": depth + 1}
    else:  # The roots, each level, and the scorer's output for each level that is pruned.
        assert set(waits) == {"host.py:bring"} and depth + 1 <= waits.total() <= 2 * depth
    if gpu.is_fake:
        assert not gpu.unordered_sums


@pytest.mark.parametrize("obs_type", ["grayscale", "ram"])
def test_a_held_stretch_is_one_launch_and_one_wait_behind_a_transform(gpu, books, obs_type):
    def make(**options):
        tree = TreeExpansionTransform(12, hold=6, reuse=False)
        base = AtariEnv("Breakout", num_envs=2, obs_type=obs_type, **options)
        env = TransformedEnv(base, Compose(RewardClipping(-0.5, 0.5), tree))
        env.set_seed(0)
        return env, env.reset().set("action", base.action_spec.zero())

    (cpu, expected), (env, current) = make(), make(backend="triton")
    gpu.launches.clear()
    with gpu.record_syncs() as syncs:
        tree = env.step(current)["next", "tree"]
    expected_tree = cpu.step(expected)["next", "tree"]
    torch.testing.assert_close(tree.cpu().to_dict(), expected_tree.to_dict(), **gpu.exact_tolerance)
    assert len(gpu.launches) == 1 + 2  # the env's own step, and the two stretches
    assert Counter(syncs) == {"host.py:count" if books == "device" else "host.py:bring": 2 + 1}


@parametrize_devices(
    ("backend", "source", "target"),
    [
        ("auto", "cuda", "cpu"),
        ("auto", "cpu", "cuda"),
        ("triton", "cuda", "cuda:1"),
        ("numba", "cuda", "cpu"),
    ],
)
def test_an_env_moves_with_its_future(gpu, books, backend, source, target):
    futures = []
    for device in source, target:
        base = AtariEnv("Breakout", device=source, backend=backend)
        env = TransformedEnv(base, TreeExpansionTransform(3, max_width=16, reuse=False))
        env.set_seed(0)
        current = env.reset().set("action", torch.ones(1, dtype=torch.int64, device=source))
        futures.append(env.to(device).step(current.to(device))["next"])
        assert futures[-1]["tree", "frames"].device.type == torch.device(device).type
    torch.testing.assert_close(*(future.cpu().to_dict() for future in futures), **gpu.exact_tolerance)


def test_an_env_that_insists_on_triton_refuses_the_cpu_and_stays_usable(gpu):
    env = TransformedEnv(AtariEnv("Breakout", backend="triton"), TreeExpansionTransform(1))
    with pytest.raises(ValueError, match="backend='triton' needs a CUDA or ROCm GPU"):
        env.to("cpu")
    assert env.rollout(2)["tree", "frames"].is_cuda


def test_trees_over_a_batch_of_gpu_envs(gpu):
    batch = SerialEnv(2, lambda: AtariEnv("Breakout", backend="triton"))
    assert TransformedEnv(batch, TreeExpansionTransform(2)).rollout(2)["tree", "frames"].is_cuda


def test_a_rolling_tree_is_the_cpus_and_waits_a_few_times_a_step(gpu, books):
    def make(**options):
        tree = RollingTreeTransform(8, hold=2, max_width=6, switch=0.3, novelty=0.5, weigh="rank")
        env = TransformedEnv(AtariEnv("Breakout", num_envs=3, **options), tree)
        env.set_seed(0)
        return env, env.reset()

    def stretch(env, data):
        for _ in range(2):
            data = env.step_mdp(env.step(data.set("action", TreeView(data["tree"]).best_path[:, 0])))
        return data

    (cpu, expected), (env, current) = make(), make(backend="triton")
    gpu.launches.clear()
    with gpu.record_syncs() as syncs:
        current = stretch(env, current)
    torch.testing.assert_close(current["tree"].cpu().to_dict(), stretch(cpu, expected)["tree"].to_dict())
    assert len(gpu.launches) == 2 + 1  # the env's steps, and the new level
    # On the host: the roots of two steps, the new level, and its bytes for novelty.
    waits = {"host.py:count": 4 + 6} if books == "device" else {"host.py:bring": 2 + 2}
    assert Counter(syncs) == waits
    if gpu.is_fake:
        assert not gpu.unordered_sums


def make_env_and_actor(preset):
    settings = Settings.from_preset(preset, game="Breakout", backend="triton", num_envs=2)
    task, learner = make_task(settings, torch.device("cuda")), learner_of(settings)
    network = task.make_network(game := task.make_env(2))
    return TransformedEnv(game, learner.make_tree(settings, network, 0)), learner.make_actor(task, network)


@pytest.mark.parametrize("preset", ["held", "rolling"])
def test_a_preset_acts_on_the_gpu(gpu, preset):
    """With the preset's own sizes and precision, which is bfloat16 on a real GPU that supports it."""
    env, actor = make_env_and_actor(preset)
    with torch.no_grad():
        logits = env.rollout(4, actor, break_when_any_done=False)["logits"]
    assert logits.is_cuda and logits.shape == (2, 4, 4) and logits.softmax(-1).isfinite().all()
    assert gpu.launches[2:]


@pytest.mark.parametrize("preset", ["held", "rolling"])
def test_a_step_of_a_preset_is_few_operations(fake_gpu, preset):
    env, actor = make_env_and_actor(preset)
    with torch.no_grad():
        data = env.reset()
        fake_gpu.operations.clear()
        for _ in range(4):
            _, data = env.step_and_maybe_reset(actor(data))
    assert 4 * 50 < len(fake_gpu.operations) <= 4 * 200
