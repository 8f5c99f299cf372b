"""Appends the variance of the policy gradient at each horizon to a CSV file, unless the file has it already.

python -m benchmarks.atari.variance out.csv runs/Gopher --horizons 0 1 2 4 8 16

Only the horizon changes. The policy is the paper's, with one `beta` and no root mix. Its score is the run's
critic plus a linear head at zero, the gradient is that head's, and advantages have mean 0 and variance 1.
"""

import argparse
import dataclasses
import statistics
from pathlib import Path

import torch
from tensordict import TensorDictBase

from benchmarks.rows import append_row, has_row
from torchrl_stm.training import Advantages, Agent, AtariCritic, gradient_variance, load_agent
from torchrl_stm.training.assembly.evaluation import confidence_interval
from torchrl_stm.training.atari.task import AtariTask
from torchrl_stm.training.learners.ppo import PPOLearner

ENVS, STEPS, LEAD_IN = 16, 256, 200


def with_paper_policy(trained: Agent, horizon: int) -> Agent:
    changes = {"depth": horizon, "hold": max(horizon, 1), "leaf_score": "critic", "root_mix": 0.0}
    settings = dataclasses.replace(trained.settings, **changes)
    task, source = AtariTask(settings, trained.device), trained.actor.leaf_net
    network = task.make_network(task.make_env(1)).requires_grad_(False)
    network.background = source.background
    network.load_state_dict(source.state_dict())
    for parameter in network.policy_head.parameters():
        parameter.zero_().requires_grad_()
    return dataclasses.replace(trained, settings=settings, actor=PPOLearner.make_actor(task, network))


@torch.no_grad()
def mid_game(trained: Agent) -> dict:
    torch.manual_seed(0)
    env = trained.make_env(ENVS)
    env.set_seed(0)
    step = env.reset()
    for _ in range(LEAD_IN):
        _, step = env.step_and_maybe_reset(trained.actor(step))
    return env.base_env.state_dict()


@torch.no_grad()
def play(agent: Agent, start: dict) -> TensorDictBase:
    """`[ENVS, STEPS]` steps of the agent's own play, with normalised advantages."""
    torch.manual_seed(0)
    settings, env, steps = agent.settings, agent.make_env(ENVS), []
    env.base_env.load_state_dict(start)
    step = AtariTask(settings, agent.device).current_step(env)
    for _ in range(STEPS):
        taken, step = env.step_and_maybe_reset(agent.actor(step))
        steps.append(taken.exclude(("next", "tree")))
    critic = AtariCritic(agent.actor.leaf_net)
    batch = Advantages(critic, gamma=settings.gamma, lmbda=settings.gae_lambda)(torch.stack(steps, 1))
    return batch.set("advantage", (batch["advantage"] - batch["advantage"].mean()) / batch["advantage"].std())


def moments(agent: Agent, batch: TensorDictBase) -> dict[str, str]:
    # One env's steps depend on each other, so the intervals are over envs.
    estimates = [gradient_variance(agent.actor, steps, q_key="advantage") for steps in batch]
    columns = {}
    for name in ("variance", "signal_to_noise"):
        values = [getattr(estimate, name) for estimate in estimates]
        figures = statistics.fmean(values), *confidence_interval(values)
        columns |= dict(zip((name, f"{name}_low", f"{name}_high"), figures, strict=True))
    columns["entropy"] = float(torch.distributions.Categorical(logits=batch["logits"]).entropy().mean())
    return {name: f"{value:.3g}" for name, value in columns.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("run", type=Path, help="a run of the default preset")
    parser.add_argument("--horizons", type=int, nargs="+", default=[0, 1, 2, 4, 8, 16])
    options = parser.parse_args()
    torch.set_num_threads(1)
    trained = load_agent(options.run, merge_patches=True)
    run = {"game": trained.settings.game, "seed": trained.settings.seed, "step": trained.step}
    wanted = dict.fromkeys(options.horizons)
    missing = [horizon for horizon in wanted if not has_row(options.table, run | {"horizon": horizon})]
    if not missing:
        return
    start = mid_game(trained)
    for horizon in missing:
        agent = with_paper_policy(trained, horizon)
        figures = moments(agent, play(agent, start))
        append_row(options.table, run | {"horizon": horizon, "beta": trained.settings.beta} | figures)


if __name__ == "__main__":
    main()
