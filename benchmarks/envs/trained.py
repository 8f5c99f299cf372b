"""Puts a rolling tree round a half-trained stock PPO agent, and appends the rows that are new.

python -m benchmarks.envs.trained out.csv

Each seed's agent is scored alone, by its likeliest action, and then as the guide of the tree of
docs/improve-a-trained-agent.md. The same tree with no network shows what the agent adds to it.
"""

import argparse
import itertools
import statistics
import time
from pathlib import Path

import torch
from torchrl.envs import (
    ClipTransform,
    Compose,
    DoubleToFloat,
    ExplorationType,
    GymEnv,
    RewardScaling,
    RewardSum,
    TransformedEnv,
    set_exploration_type,
)

from benchmarks.continuous.baseline import BATCH, PPO
from benchmarks.envs.report import PLAYERS
from benchmarks.rows import append_row, has_row
from torchrl_stm import RollingTreeTransform, SoftTreeMaxActor, TreeView

BATCHES = {"Acrobot-v1": 4, "HalfCheetah-v5": 25, "Hopper-v5": 25}
TREE = {"depth": 64, "hold": 2, "max_width": 32, "weigh": "rank", "gamma": 0.99}
EPISODES = {"Acrobot-v1": 10, "HalfCheetah-v5": 3, "Hopper-v5": 3}


def env_as_trained(agent: PPO) -> TransformedEnv:
    """One env, in the units that the actor and the critic know."""
    spreads = [env.get_wrapper_attr("return_rms").var ** 0.5 for env in agent.env.base_env._env.envs]
    transforms = (
        agent.normaliser.frozen_copy(),
        ClipTransform(["observation"], low=-10, high=10),
        DoubleToFloat(),
        RewardSum(),
        RewardScaling(0, 1 / statistics.fmean(spreads)),
    )
    return TransformedEnv(GymEnv(agent.name, categorical_action_encoding=True), Compose(*transforms))


@torch.no_grad()
@set_exploration_type(ExplorationType.DETERMINISTIC)
def play(agent: PPO, player: str, seed: int) -> dict[str, object]:
    env, policy = env_as_trained(agent), agent.actor
    if player != "agent":
        is_continuous = env.action_spec.dtype.is_floating_point
        options = {"candidates": 4} if is_continuous else {}
        if player == "tree round the agent":
            options |= {"proposal" if is_continuous else "behaviour": agent.actor, "scorer": agent.critic}
        env.append_transform(RollingTreeTransform(**TREE, **options))
        policy = SoftTreeMaxActor(variant="exponentiated", beta=1e4)
    env.set_seed(1000 + seed)
    start, episodes = time.process_time(), [env.rollout(10**4, policy) for _ in range(EPISODES[agent.name])]
    seconds, steps = time.process_time() - start, sum(map(len, episodes))
    simulated = sum(int(TreeView(each["tree"]).simulator_steps.sum()) for each in episodes if "tree" in each)
    scores = [float(each["next", "episode_reward"][-1]) for each in episodes]
    return {
        "steps": agent.steps,
        "simulator_steps_per_step": round(simulated / steps, 1),
        "ms_per_step": round(1000 * seconds / steps, 2),
        "score": round(statistics.fmean(scores), 1),
        "scores": " ".join(f"{score:.0f}" for score in scores),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", type=Path)
    parser.add_argument("--envs", nargs="+", choices=BATCHES, default=list(BATCHES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    options = parser.parse_args()
    torch.set_num_threads(1)
    for seed, name in itertools.product(options.seeds, options.envs):
        keys = [{"env": name, "seed": seed, "player": player} for player in PLAYERS]
        if not (missing := [key for key in keys if not has_row(options.table, key)]):
            continue
        agent = PPO(name, seed)
        while agent.steps < BATCHES[name] * BATCH:
            agent.learn_one_batch()
        for key in missing:
            append_row(options.table, key | play(agent, key["player"], seed))


if __name__ == "__main__":
    main()
