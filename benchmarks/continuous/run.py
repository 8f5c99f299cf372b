"""Trains and evaluates on one core, and appends each result to a CSV file, unless the file has it already.

python -m benchmarks.continuous.run out.csv --agents tree ppo --envs Hopper-v5 --seeds 1 --equal-time

The tree is `examples/ppo_continuous_stm.py` with no flags but the env, seed and steps. Times are processor
time, and leave out evaluation, where each agent takes its likeliest action.
"""

import argparse
import itertools
import runpy
import statistics
import time
from pathlib import Path
from types import SimpleNamespace

import torch
from torchrl.envs import ExplorationType, set_exploration_type

from benchmarks.continuous.baseline import PPO, vector_env
from benchmarks.rows import append_row, read_rows

EXAMPLE = Path(__file__).parents[2] / "examples" / "ppo_continuous_stm.py"
example = SimpleNamespace(**runpy.run_path(str(EXAMPLE)))
# The steps to train for, and the episodes to evaluate on.
ENVS = {
    "Pendulum-v1": (10_000, 20),
    "Hopper-v5": (50_000, 5),
    "Walker2d-v5": (50_000, 5),
    "HalfCheetah-v5": (50_000, 5),
}


def play(env, actor, seed):
    """The return of each env's first episode, from starts that training has not seen."""
    env.set_seed(1000 * seed)
    data, returns, playing = env.reset(), torch.zeros(env.batch_size), torch.ones(env.batch_size, dtype=bool)
    with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
        while playing.any():
            step, data = env.step_and_maybe_reset(actor(data))
            returns += step["next", "reward"].squeeze(-1) * playing
            playing &= ~step["next", "done"].squeeze(-1)
    return returns.tolist()


def result(agent, returns, steps=0, seconds=0, simulator_steps=0):
    return {
        "agent": agent,
        "steps": steps,
        "seconds": round(seconds),
        "simulator_steps": simulator_steps,
        "score": round(statistics.fmean(returns), 1),
        "scores": " ".join(f"{score:.0f}" for score in returns),
    }


def random(name, seed, _):
    torch.manual_seed(seed)
    env = vector_env(name, 20)
    yield result("random", play(env, env.rand_action, seed))


def untrained(name, seed, _):
    torch.manual_seed(seed)
    agent = example.Agent(example.Flags(name))
    yield result("untrained", play(agent.make_env(ENVS[name][1]), agent.actor, seed))


def tree(name, seed, _):
    (steps, episodes), start = ENVS[name], time.process_time()
    run = example.train(example.Flags(name, steps, seed))
    seconds = time.process_time() - start
    returns = play(run.agent.make_env(episodes), run.agent.actor, seed)
    yield result("tree", returns, run.steps, seconds, run.simulator_steps)


def ppo(name, seed, until):
    (steps, episodes), agent, seconds = ENVS[name], PPO(name, seed), 0.0
    stages = {"ppo": lambda: agent.steps < steps}
    if until is not None:
        stages["ppo at equal time"] = lambda: seconds < until
    for label, goes_on in stages.items():
        while goes_on():
            start = time.process_time()
            agent.learn_one_batch()
            seconds += time.process_time() - start
        yield result(label, play(agent.test_env(episodes), agent.actor, seed), agent.steps, seconds)


AGENTS = {"random": random, "untrained": untrained, "tree": tree, "ppo": ppo}


def read(table):
    rows = read_rows(table) if table.exists() else []
    return {(row["env"], int(row["seed"]), row["agent"]): row for row in rows}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--agents", nargs="+", choices=AGENTS, default=list(AGENTS))
    parser.add_argument("--envs", nargs="+", choices=ENVS, default=list(ENVS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--equal-time", action="store_true", help="PPO goes on for as long as the tree took")
    options = parser.parse_args()
    torch.set_num_threads(1)
    for seed, agent, name in itertools.product(options.seeds, options.agents, options.envs):
        rows, until = read(options.table), None
        if options.equal_time and agent == "ppo" and (name, seed, "ppo at equal time") not in rows:
            if (name, seed, "tree") not in rows:
                parser.error(f"--equal-time needs the tree's row for {name} and seed {seed}")
            until = float(rows[name, seed, "tree"]["seconds"])
        elif (name, seed, agent) in rows:
            continue
        for row in AGENTS[agent](name, seed, until):
            if (name, seed, row["agent"]) not in rows:
                append_row(options.table, {"env": name, "seed": seed} | row)


if __name__ == "__main__":
    main()
