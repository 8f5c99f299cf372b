"""A trained network leaves the package by `torch.export` and by tracing."""

import shutil
import subprocess
import sys

import pytest
import torch

from tests.test_integration_docs import blocks, run
from tests.training.cli.test_flags import ON_AN_ENV
from tests.training.runs import REPLAYED, ROLLING, SMALL, command
from torchrl_stm.training import AtariNetwork, load_agent

pytestmark = pytest.mark.filterwarnings("error::torch.jit.TracerWarning")
RUNS = {
    "held": REPLAYED,
    "ppo": [*SMALL, "--preset", "ppo"],
    "rolling": ROLLING,
    "index": f"{ON_AN_ENV} --env FrozenLake-v1 --depth 4".split(),
    "vector": f"{ON_AN_ENV} --env CartPole-v1 --preset held --minibatch-size 6".split(),
    "picture": f"{ON_AN_ENV} --env tests.training.gym_envs:tests/Spaces-v0 --env-kwargs sees=picture".split(),
    "continuous": f"{ON_AN_ENV} --env Pendulum-v1 --depth 4".split(),
}
ROUTES = {
    "export": lambda net, x: torch.export.export(
        net, (x,), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}]
    ).module(),
    "fx": lambda net, x: torch.fx.symbolic_trace(net),
}
if hasattr(torch.jit, "trace"):  # Torch 2.16 has dropped it.
    ROUTES["trace"] = torch.jit.trace


def frames(count):
    return torch.randint(256, (count, 4, 84, 84), dtype=torch.uint8, generator=torch.manual_seed(count))


@pytest.mark.parametrize("kind", RUNS)
def test_each_kind_of_run_gives_the_same_results_on_another_batch(kind, tmp_path):
    command("train", *RUNS[kind], "--out", tmp_path)
    agent = load_agent(tmp_path, device="cpu", merge_patches=True)
    steps = agent.make_env(5).rollout(3, agent.actor, break_when_any_done=False)
    seen = steps[next(key for key in ("observation", "pixels", "ram") if key in steps)].flatten(0, 1)
    network = agent.policy_and_value()
    policy, value = network(seen)
    assert policy.shape == (15, 1 if kind == "continuous" else agent.make_env().action_spec.n)
    assert value.shape == (15, 1) and policy.std(0).any()
    for route in ROUTES.keys() - {"fx"}:
        torch.testing.assert_close(ROUTES[route](network, seen[:2])(seen), (policy, value))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("option", ["merge_patches", "value_only", "critic_guided", "bfloat16"])
def test_an_atari_network_is_recorded_as_it_runs(option, route):
    network = AtariNetwork(3, channels=2, hidden_size=8, background=frames(1)[0, 0], **{option: True})
    torch.testing.assert_close(ROUTES[route](network, frames(2))(frames(3)), network(frames(3)))


def test_the_manuals_file_loads_with_torch_alone(finished_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(finished_run, "runs/kung-fu")
    (snippet,) = [block for block in blocks("runs-in-python.md", "python") if "torch.export" in block]
    torch.save((frames(3), run(snippet)["network"](frames(3))), "expected.pt")
    script = """
import sys, torch
frames, expected = torch.load("expected.pt")
torch.testing.assert_close(torch.export.load("network.pt2").module()(frames), expected)
assert "torchrl_stm" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
