"""What one step of play asks of a GPU, counted on the tests' stand-in. It is a count, not a GPU timing."""

from collections import Counter

import pytest
import torch
from torchrl.envs import TransformedEnv

from tests.devices.conftest import bare_gpu, books, fake_gpu, isolated_gpu_caches  # noqa: F401
from torchrl_stm.training import Settings
from torchrl_stm.training.assembly.parts import learner_of, make_task

STEPS = 16


@pytest.mark.parametrize("preset", ["held", "rolling"])
def test_operations_and_waits_a_step(fake_gpu, benchmark, report, preset, books):  # noqa: F811
    """The env's step, its tree with its networks, and the actor."""
    settings = Settings.from_preset(preset, game="Gopher", backend="triton")
    task, learner = make_task(settings, torch.device("cuda")), learner_of(settings)
    game = task.make_env(settings.num_envs)
    network = task.make_network(game)
    env, actor = (
        TransformedEnv(game, learner.make_tree(settings, network, 0)),
        learner.make_actor(task, network),
    )
    env.set_seed(0)
    data = env.reset()

    @torch.no_grad()
    def play():
        nonlocal data
        fake_gpu.operations.clear()
        fake_gpu.waits.clear()
        for _ in range(STEPS):
            _, data = env.step_and_maybe_reset(actor(data))

    benchmark.pedantic(play, rounds=1, warmup_rounds=1)  # The first steps also run checks.
    waits = Counter(place.partition(":")[0] for place in fake_gpu.waits)
    report(
        f"{preset}, books on the {books}",
        operations=len(fake_gpu.operations) / STEPS,
        tree_waits=waits.pop("host.py") / STEPS,
        actor_waits=waits.pop("view.py") / STEPS,
        other_waits=waits.total() / STEPS,
    )
