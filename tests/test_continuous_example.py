import runpy
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import gymnasium
import numpy as np
import torch


class Ridge(gymnasium.Env):
    """A point drifts towards a cliff, and a push changes only its speed. Each step above ground earns 1."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,))
    action_space = gymnasium.spaces.Box(-1, 1, (1,))

    def __init__(self):
        self.state = None

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.1, 0.1, 2).astype(np.float32)
        return self.state, {}

    def step(self, action):
        place, speed = self.state
        self.state = np.array([place + speed, speed + 0.02 * (action[0] + 0.4)], np.float32)
        return self.state, 1.0, bool(abs(self.state[0]) > 1), False, {}


def test_it_learns_and_draws_its_curve(monkeypatch, tmp_path):
    spec = gymnasium.envs.registration.EnvSpec("Ridge-v0", Ridge, max_episode_steps=60)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "ppo_continuous_stm.py"))
    flags = example["Flags"](spec.id, total_steps=1024, num_envs=8, curve=tmp_path / "curve.png")
    agent, episodes, steps, simulator_steps = example["train"](flags)
    untrained = example["train"](replace(flags, total_steps=384, updates=0)).episodes
    assert fmean(score for _, score in untrained) < 25 and fmean(score for _, score in episodes[-8:]) > 45
    assert steps < simulator_steps <= steps * flags.candidates * flags.hold
    # The proposal has learned to brake.
    rising, falling = agent.proposal(torch.tensor([[0.3, 0.06], [-0.3, -0.06]])).mean
    assert rising < falling - 0.3 and agent.actor.beta != flags.beta
    example["draw_curve"](episodes, flags)
    assert flags.curve.read_bytes().startswith(b"\x89PNG")
