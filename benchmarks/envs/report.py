"""Prints the tables of Gymnasium envs, from the rows of run.py and trained.py.

python -m benchmarks.envs.report benchmarks/results/envs.csv benchmarks/results/envs_trained.csv
"""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from statistics import geometric_mean

from benchmarks.rows import Rows, mean, read_rows
from torchrl_stm.training.reports.markdown import markdown_table, with_range

DISCRETE = ("MountainCar-v0", "Acrobot-v1", "CartPole-v1", "Taxi-v4")
MUJOCO, UNTUNED = ("Hopper-v5", "Walker2d-v5", "HalfCheetah-v5"), "Ant-v5"
PLAYERS = ("agent", "tree alone", "tree round the agent")
EQUAL_STEPS, EQUAL_TIME, LONG, UNTRAINED = "50000 steps", "120 seconds", "600 seconds", "0 seconds"
# The Zoo's benchmark.md, after a million steps of version 3 of each env.
PUBLISHED = {"Hopper-v5": 2410, "Walker2d-v5": 3479, "HalfCheetah-v5": 5819, "Ant-v5": 1327}


def chosen(rows: Rows, **key: str) -> Rows:
    if not (found := [row for row in rows if key.items() <= row.items() and not row.get("flags")]):
        raise LookupError(f"there is no row with {key}")
    return found


def score(rows: Rows) -> str:
    """With the range of the seeds, if they differ."""
    scores = [float(row["score"]) for row in rows]
    return with_range(mean(rows), (min(scores), max(scores)), ",.0f")


def thousands(rows: Rows, column: str) -> str:
    return f"{mean(rows, column) / 1000:,.0f}k"


def against_ppo(rows: Rows, envs: Iterable[str], limit: str) -> str:
    heads = ["Env", "Random", "PPO", "Tree", "PPO's steps", "Tree's steps", "Simulator steps"]
    lines, gains = [], {}
    for env in envs:
        random = mean(chosen(rows, env=env, agent="random"))
        ppo, tree = (chosen(rows, env=env, agent=agent, limit=limit) for agent in ("ppo", "tree"))
        if limit == EQUAL_TIME and len({row["processor"] for row in ppo + tree}) > 1:
            raise LookupError(f"the rows of {env} at equal time are from more than one processor")
        steps = thousands(ppo, "steps"), thousands(tree, "steps"), thousands(tree, "simulator_steps")
        lines.append([env, f"{random:,.0f}", score(ppo), score(tree), *steps])
        if env not in DISCRETE:
            gains[env] = (mean(tree) - random) / (mean(ppo) - random)
            lines[-1].append(f"{gains[env]:.1f}")
    if gains:
        heads.append("Gain, tree / PPO")
        overall = geometric_mean(gains[env] for env in MUJOCO)
        lines.insert(len(MUJOCO), ["**Geometric mean**", *[""] * 6, f"**{overall:.1f}**"])
    return markdown_table(heads, lines)


def over_time(rows: Rows) -> str:
    def line(env: str) -> list[str]:
        seed = chosen(rows, env=env, agent="tree", limit=LONG)[0]["seed"]
        runs = [
            chosen(rows, env=env, agent="tree", seed=seed, limit=at) for at in (UNTRAINED, EQUAL_TIME, LONG)
        ]
        return [env, *map(score, runs), thousands(runs[-1], "steps"), f"{PUBLISHED[env]:,}"]

    heads = ["Env", "Untrained", "2 minutes", "10 minutes", "Steps by then", "The Zoo's PPO at 1M steps"]
    return markdown_table(heads, map(line, PUBLISHED))


def round_an_agent(rows: Rows) -> str:
    def line(env: str) -> list[str]:
        agent, _, guided = players = [chosen(rows, env=env, player=player) for player in PLAYERS]
        slowness = mean(guided, "ms_per_step") / mean(agent, "ms_per_step")
        costs = f"{mean(guided, 'simulator_steps_per_step'):.0f}", f"{slowness:.0f}x"
        return [env, thousands(agent, "steps"), *map(score, players), *costs]

    heads = ["Env", "PPO's steps", *map(str.capitalize, PLAYERS), "Simulator steps a step", "Time a step"]
    return markdown_table(heads, map(line, dict.fromkeys(row["env"] for row in rows)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", type=Path)
    parser.add_argument("trained", type=Path)
    options = parser.parse_args()
    rows = read_rows(options.runs)
    for make in (
        lambda: against_ppo(rows, DISCRETE, EQUAL_TIME),
        lambda: against_ppo(rows, MUJOCO, EQUAL_STEPS),
        lambda: against_ppo(rows, [*MUJOCO, UNTUNED], EQUAL_TIME),
        lambda: over_time(rows),
        lambda: round_an_agent(read_rows(options.trained)),
    ):
        try:
            print(make(), end="\n\n")
        except LookupError as error:
            print(f"A table is left out: {error}", file=sys.stderr)


if __name__ == "__main__":
    main()
