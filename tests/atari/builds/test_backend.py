import subprocess
import sys

import pytest
import torch

from torchrl_stm.atari.builds import backend
from torchrl_stm.atari.builds.emulator import Emulator, hold
from torchrl_stm.atari.builds.self_check import compare_builds, self_check


def test_a_missing_gpu_is_an_error(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(ValueError, match="backend='triton' needs"):
        backend.choose_backend("triton", None)
    with pytest.raises(ValueError, match="finds no GPU"):
        backend.choose_backend("auto", "cuda")


def test_the_self_check_passes_here_and_can_fail():
    assert self_check("Breakout", "numba", "cpu") is None
    good, bad = Emulator("Breakout", "grayscale"), Emulator("Breakout", "grayscale")
    bad.launch = lambda job: (good.launch(job), job.frames[0, 5, 7].add_(1))
    start = good.game.first_start()
    arguments = good.tensor(start.row)[None], hold(torch.zeros(1), 4), good.screen_from(start.screen)[None]
    assert compare_builds(good, bad, *arguments) == "Breakout: frames differ in 1 places, first at [0, 5, 7]"


def test_everything_runs_without_triton():
    program = """
import sys
sys.modules["triton"] = None
from torchrl.envs import TransformedEnv
from torchrl_stm import AtariEnv, TreeExpansionTransform
assert "tree" in TransformedEnv(AtariEnv("Pong"), TreeExpansionTransform(depth=3, max_width=40)).rollout(2)
"""
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("build", ["numba", "triton"])
def test_an_env_on_the_gpu_equals_one_on_the_cpu(build):
    from torchrl_stm import AtariEnv

    rollouts = []
    for options in {}, {"device": "cuda", "backend": build}:
        env = AtariEnv("Breakout", num_envs=4, repeat_action_probability=0.25, **options)
        env.set_seed(0)
        policy = lambda td: td.set("action", td["ram"].sum(-1) % 4)  # noqa: E731
        rollouts.append(env.rollout(300, policy, break_when_any_done=False))
    assert rollouts[1]["pixels"].is_cuda
    assert (rollouts[1].cpu() == rollouts[0]).all()
