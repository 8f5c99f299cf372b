"""A whole PPO iteration: what merging and the network's layout save, and where the time goes."""

import collections
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torchrl.collectors import Collector
from torchrl.envs import TransformedEnv

from torchrl_stm import AtariEnv, SoftTreeMaxActor, SoftTreeMaxPPOLoss, TreeExpansionTransform, TreeView
from torchrl_stm._compat import waiting_step
from torchrl_stm.atari.builds.emulator import Emulator
from torchrl_stm.training import Advantages, AtariCritic, AtariNetwork, minibatches
from torchrl_stm.training.hardware import choose_precision

EPOCHS, MINIBATCH, WARM_UP_STEPS = 3, 32, 300


class PlainNetwork(AtariNetwork):
    """The same layers in float32 and torch's default memory format."""

    def __init__(self, num_actions):
        super().__init__(num_actions)
        self.to(memory_format=torch.contiguous_format)

    def _features(self, pixels):
        return self.hidden(self.convolutions(pixels.float() / 255).flatten(1)).relu()


class Stopwatch:
    def __init__(self, clock):
        self.clock, self.seconds = clock, collections.Counter()

    def timed(self, name, function):
        def run(*args, **kwargs):
            start = self.clock()
            result = function(*args, **kwargs)
            self.seconds[name] += self.clock() - start
            return result

        return run


class Ppo:
    """The paper's PPO starting mid-game."""

    def __init__(self, game, depth, steps, device, watch, *, plain=False, merge_patches=True, num_envs=1):
        torch.manual_seed(0)
        base = AtariEnv(game, num_envs=num_envs, device=device)
        base.simulator.emulator.recompile()
        base.set_seed(0)
        actions = base.action_spec.n
        bfloat16 = choose_precision("auto", device) == "bfloat16"
        tuned = AtariNetwork(actions, bfloat16=bfloat16, merge_patches=merge_patches)
        network = (PlainNetwork(actions) if plain else tuned).to(device)
        network.forward = watch.timed("network", network.forward)
        network.value = watch.timed("network", network.value)
        actor = SoftTreeMaxActor(network, learn_beta=True, probability_floor=0.001)
        critic = AtariCritic(network)
        env = TransformedEnv(base, TreeExpansionTransform(depth, merge=not plain))
        collector = Collector(
            env, actor, frames_per_batch=steps, return_same_td=True, auto_register_policy_transforms=False
        )
        data = base.reset()
        for action in np.random.default_rng(0).choice(actions, (WARM_UP_STEPS, num_envs)):
            _, data = base.step_and_maybe_reset(data.set("action", torch.tensor(action, device=device)))
        waiting_step(collector).update(env.transform.rebuild(base.observe()))
        self.batches = iter(collector)
        self.advantages = Advantages(critic, gamma=0.99, lmbda=0.95)
        self.loss = SoftTreeMaxPPOLoss(actor, critic, normalize_advantage=True, functional=False)
        self.optimiser = torch.optim.Adam(actor.parameters(), 2.5e-4, fused=True)
        self.descend = watch.timed("network", self.descend)
        self.iterate = watch.timed("iteration", self.iterate)

    def iterate(self):
        batch = self.advantages(next(self.batches))
        for _ in range(EPOCHS):
            for steps in minibatches(batch, MINIBATCH):
                losses = self.loss(steps)
                self.descend(losses["loss_objective"] + losses["loss_critic"] + losses["loss_entropy"])
        return TreeView(batch["tree"]).distinct_leaves.float().mean().item()

    def descend(self, loss):
        self.optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.optimiser.param_groups[0]["params"], 0.5)
        self.optimiser.step()


# Fewer steps where the unmerged tree is large: both sides' time is linear in them.
@pytest.mark.parametrize(("game", "steps"), [("Breakout", 128), ("Gopher", 16), ("VideoPinball", 8)])
def test_depth_3_beside_no_merging_and_a_plain_network(
    benchmark, report, device, one_thread_clock, game, steps
):
    Ppo(game, 1, 2, device, Stopwatch(one_thread_clock)).iterate()  # Loads the compiled kernels.
    ours, whole, plain = (Stopwatch(one_thread_clock) for _ in range(3))
    Ppo(game, 3, steps, device, whole, merge_patches=False).iterate()
    plain_leaves = Ppo(game, 3, steps, device, plain, plain=True).iterate()
    leaves = benchmark.pedantic(Ppo(game, 3, steps, device, ours).iterate, rounds=1)
    report(
        f"PPO at depth 3, {game}",
        precision=choose_precision("auto", device),
        plain_ms_a_step=1e3 * plain.seconds["iteration"] / steps,
        ms_a_step=1e3 * ours.seconds["iteration"] / steps,
        plain_leaves=plain_leaves,
        leaves=leaves,
        in_network=ours.seconds["network"] / ours.seconds["iteration"],
        speed_up=plain.seconds["iteration"] / ours.seconds["iteration"],
        without_patches=plain.seconds["iteration"] / whole.seconds["iteration"],
    )


@pytest.mark.parametrize("num_envs", [1, 8])
@pytest.mark.parametrize("game", ["Breakout", "Gopher", "KungFuMaster"])
def test_overhead_at_depth_1(benchmark, report, device, one_thread_clock, monkeypatch, game, num_envs):
    watch, rounds, steps = Stopwatch(one_thread_clock), 2, 128
    monkeypatch.setattr(Emulator, "advance", watch.timed("emulator", Emulator.advance))
    ppo = Ppo(game, 1, steps, device, watch, num_envs=num_envs)
    ppo.iterate()
    watch.seconds.clear()
    benchmark.pedantic(ppo.iterate, rounds=rounds)
    total = watch.seconds["iteration"]
    network, emulator = watch.seconds["network"] / total, watch.seconds["emulator"] / total
    report(
        f"PPO at depth 1, {game} x {num_envs}",
        ms_a_step=1e3 * total / (rounds * steps),
        in_network=network,
        in_emulator=emulator,
        overhead=1 - network - emulator,
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak resident size")
def test_peak_memory_at_depth_8(benchmark, report, request, tmp_path):
    if not request.config.getoption("--peak-memory"):
        pytest.skip("takes many minutes on a CPU; ask for it with --peak-memory")
    example = Path(__file__).parents[1] / "examples" / "ppo_atari_stm.py"
    flags = "--preset paper --game VideoPinball --depth 8 --total-steps 128 --no-progress"

    def run():
        process = subprocess.Popen([sys.executable, example, *flags.split(), "--out", tmp_path / "run"])
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        return usage.ru_maxrss * 1024

    report("PPO at depth 8, VideoPinball", peak_gb=benchmark.pedantic(run, rounds=1) / 1e9)
