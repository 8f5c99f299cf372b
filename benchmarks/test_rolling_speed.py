"""A rolling tree with no network beside bare ale-py, and on two threads beside one. Both read the RAM."""

import functools
import statistics
import time

import numpy as np
import torch
from torchrl.envs import TransformedEnv

from benchmarks.test_tree import PlainTree
from torchrl_stm import AtariEnv, RollingTreeTransform, TreeView
from torchrl_stm.atari.game.games import PAPER_GAMES
from torchrl_stm.kernels.threads import on_threads
from torchrl_stm.training.learners.rolling import best_leaf_actor
from torchrl_stm.tree.growth.rolling.effort import Effort

ENVS, DEPTH, HOLD, FRAME_SKIP = 4, 96, 4, 4
WARM_UP_STEPS, ROUNDS, STEPS_A_ROUND = 100, 7, 40
PEER_STEPS_A_ROUND = 400


class Play:
    """Follows the best leaf."""

    emulating = 0.0

    def __init__(self, game, width):
        base, self.actor = AtariEnv(game, num_envs=ENVS, obs_type="ram"), best_leaf_actor()
        self.emulator = base.simulator.emulator
        self.emulator.recompile()
        self.emulator.launch = functools.partial(self._timed, self.emulator.launch)
        self.env = TransformedEnv(base, RollingTreeTransform(DEPTH, hold=HOLD, max_width=width))
        self.env.set_seed(0)
        torch.manual_seed(0)
        self.data = self.env.reset()
        self.run(WARM_UP_STEPS)
        self.emulator.recompile()  # for this play, as would soon happen beside it

    def _timed(self, launch, job):
        start = time.perf_counter()
        launch(job)
        self.emulating += time.perf_counter() - start

    @torch.no_grad()
    def run(self, steps):
        """Returns the trees. `emulating` then has the seconds that the emulator's kernels took."""
        trees, self.emulating = [], 0.0
        for _ in range(steps):
            _, self.data = self.env.step_and_maybe_reset(self.actor(self.data))
            trees.append(self.data["tree"])
        return trees


def peer_steps_a_second(plain, generator):
    """Restore, four frames and clone, with no screen."""
    ale, state = plain.ale, plain.root
    actions = [
        plain.actions[place] for place in generator.integers(len(plain.actions), size=PEER_STEPS_A_ROUND)
    ]
    start = time.perf_counter()
    for action in actions:
        ale.restoreState(state)
        for _ in range(FRAME_SKIP):
            ale.act(action)
        state = plain.root if ale.game_over() else ale.cloneState()
    return PEER_STEPS_A_ROUND / (time.perf_counter() - start)


def report_games(benchmark, report, measure):
    """`measure` gives a game's named figures for each round. Each game gets its medians."""
    games = benchmark.pedantic(lambda: {game: list(measure(game)) for game in PAPER_GAMES}, rounds=1)
    medians = {
        game: {name: float(statistics.median(each[name] for each in rounds)) for name in rounds[0]}
        for game, rounds in games.items()
    }
    for game, figures in medians.items():
        report(game, **figures)
    report(
        "geometric mean",
        **{name: statistics.geometric_mean(own[name] for own in medians.values()) for name in figures},
    )


def test_path_steps_beside_ale_py(benchmark, set_threads, report, monkeypatch):
    paths, after_level, generator = [], Effort.after_level, np.random.default_rng(0)
    monkeypatch.setattr(Effort, "after_level", lambda *given: (paths.append(given[2]), after_level(*given)))

    def measure(game):
        play, plain = Play(game, 32), PlainTree(game)
        for _ in range(ROUNDS):
            paths.clear()
            start = time.perf_counter()
            trees = play.run(STEPS_A_ROUND)
            seconds = time.perf_counter() - start
            simulated = sum(int(TreeView(tree).simulator_steps.sum()) for tree in trees)
            peer = peer_steps_a_second(plain, generator)
            yield {
                "ale_py_steps_per_s": peer,
                "path_steps": HOLD * np.concatenate(paths).sum() / seconds / peer,
                "simulated_steps": simulated / seconds / peer,
                "emulator_share": play.emulating / seconds,
            }

    report_games(benchmark, report, measure)


def test_two_threads_beside_one(benchmark, set_threads, report):
    """The two play the same games in turns. Torch keeps to one thread, as in `torchrl-stm play`."""

    def timed(play, threads):
        with on_threads(threads):
            start = time.perf_counter()
            play.run(STEPS_A_ROUND // 2)
            return time.perf_counter() - start

    def measure(game):
        with on_threads(2):
            alone, paired = Play(game, 256), Play(game, 256)
        for _ in range(ROUNDS):
            one, two = timed(alone, 1), timed(paired, 2)
            yield {
                "speed_up": one / two,
                "emulator_speed_up": alone.emulating / paired.emulating,
                "emulator_share": alone.emulating / one,
            }

    report_games(benchmark, report, measure)
