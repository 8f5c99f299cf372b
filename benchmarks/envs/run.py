"""Trains on Gymnasium envs on one core, scores each run at several limits, and appends the rows that are new.

python -m benchmarks.envs.run out.csv --agent tree --envs Hopper-v5 --seeds 1 --steps 50000 --seconds 120

The tree is `torchrl-stm train --env`, with any flags after `--`. At `--seconds 0` it is untrained. The agent
`ppo` is that of zoo.py, which needs `pip install stable-baselines3`. Seconds are of processor time, and leave
out scoring. A faster processor takes more steps in a second, so each row names its own.
"""

import argparse
import itertools
import shlex
import statistics
import tempfile
from pathlib import Path

import torch
from llvmlite.binding import get_host_cpu_name

from benchmarks.envs.report import DISCRETE, MUJOCO
from benchmarks.rows import append_row, has_row
from benchmarks.training import own_and_passed_flags, simulator_steps, train_until
from torchrl_stm.training import parse_settings
from torchrl_stm.training.assembly.evaluation import evaluate
from torchrl_stm.training.gym.task import GymTask
from torchrl_stm.training.options import EvalOptions


class Limits:
    """Those of one run that the table has no row for."""

    def __init__(
        self, table: Path, run: dict[str, object], limits: list[tuple[int, str]], episodes: int | None
    ):
        self.table, self.run = table, run
        self.episodes = episodes or (20 if run["env"] in DISCRETE else 5)
        self.left = [limit for limit in sorted(limits) if not has_row(table, self._key(limit))]

    def next(self, unit: str) -> int | None:
        return next((count for count, own in self.left if own == unit), None)

    def record(
        self, steps: int, seconds: float, returns, simulated: int = 0, *, is_last: bool = False
    ) -> bool:
        """Appends a row for each limit that has been reached. Returns whether any is left."""
        used = {"steps": steps, "seconds": seconds}
        if reached := [limit for limit in self.left if is_last or used[limit[1]] >= limit[0]]:
            scores = returns(self.episodes)
            result = {"processor": get_host_cpu_name(), "steps": steps, "seconds": round(seconds)}
            result |= {"simulator_steps": simulated, "score": round(statistics.fmean(scores), 1)}
            for limit in reached:
                append_row(
                    self.table, self._key(limit) | result | {"scores": " ".join(f"{s:.0f}" for s in scores)}
                )
                self.left.remove(limit)
        return bool(self.left)

    def _key(self, limit: tuple[int, str]) -> dict[str, object]:
        return self.run | {"limit": "{} {}".format(*limit)}


def tree(name: str, seed: int, flags: list[str], limits: Limits) -> None:
    settings = parse_settings(["--env", name, "--seed", str(seed), "--no-progress", *flags], held=True)
    with tempfile.TemporaryDirectory() as folder:

        def returns(episodes: int) -> list[float]:
            options = EvalOptions(Path(folder), episodes, seed, num_envs=episodes, progress=False)
            return evaluate(options)["scores"]

        while limits.left:
            seconds = limits.next("seconds")
            run = train_until(
                settings,
                Path(folder),
                steps=None if seconds == 0 else limits.next("steps"),
                seconds=seconds or None,
            )
            limits.record(run.step, run.seconds, returns, simulator_steps(run))


def ppo(name: str, seed: int, flags: list[str], limits: Limits) -> None:
    from benchmarks.envs.zoo import ZooPPO

    agent = ZooPPO(name, seed)
    agent.train(lambda steps, seconds, **end: limits.record(steps, seconds, agent.returns, **end))


def random(name: str, seed: int, flags: list[str], limits: Limits) -> None:
    def returns(episodes: int) -> list[float]:
        env = GymTask(parse_settings(["--env", name])).make_env(1)
        env.set_seed(seed)
        torch.manual_seed(seed)
        return [float(env.rollout(10**6, env.rand_action)["next", "reward"].sum()) for _ in range(episodes)]

    limits.record(0, 0, returns, is_last=True)


def main() -> None:
    agents = {agent.__name__: agent for agent in (tree, ppo, random)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--agent", choices=agents, default="tree")
    parser.add_argument("--envs", nargs="+", default=[*DISCRETE, *MUJOCO])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--steps", type=int, nargs="*", default=[])
    parser.add_argument("--seconds", type=int, nargs="*", default=[120])
    parser.add_argument("--episodes", type=int, help="of a score: 20 for the discrete envs, and 5 for others")
    options, flags = own_and_passed_flags(parser)
    torch.set_num_threads(1)
    wanted = [(count, unit) for unit in ("steps", "seconds") for count in getattr(options, unit)]
    for seed, name in itertools.product(options.seeds, options.envs):
        run = {"env": name, "seed": seed, "agent": options.agent, "flags": shlex.join(flags)}
        if (limits := Limits(options.table, run, wanted, options.episodes)).left:
            agents[options.agent](name, seed, flags, limits)


if __name__ == "__main__":
    main()
