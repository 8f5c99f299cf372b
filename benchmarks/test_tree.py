"""Tree expansion beside a plain ale-py tree, and how it scales with threads and depth."""

import os
import statistics

import ale_py
import cv2
import numpy as np
import pytest
import torch
from ale_py import roms
from torchrl.envs import Compose, RewardClipping, TransformedEnv

from torchrl_stm import AtariEnv, TreeExpansionTransform, TreeView
from torchrl_stm.atari.game.games import PAPER_GAMES, games
from torchrl_stm.models.atari import AtariModel
from torchrl_stm.training import Settings
from torchrl_stm.tree.growth.expander import TreeExpander
from torchrl_stm.tree.settings import TreeSettings

WARM_UP_STEPS, SPACING = 300, 60


class PlainTree:
    """Restore, four frames, max, resize and clone for each node, on one thread."""

    def __init__(self, game):
        cv2.setNumThreads(1)
        ale_py.ALEInterface.setLoggerMode(ale_py.LoggerMode.Error)
        self.ale = ale_py.ALEInterface()
        self.ale.setFloat("repeat_action_probability", 0.0)
        self.ale.loadROM(roms.get_rom_path(games()[game].rom_id))
        self.actions = self.ale.getMinimalActionSet()
        self.screens = np.empty((2, *self.ale.getScreenDims()), np.uint8)
        for action in np.random.default_rng(0).choice(len(self.actions), WARM_UP_STEPS):
            self.ale.reset_game() if self.ale.game_over() else self.step(self.actions[action])
        self.root = self.ale.cloneState()

    def step(self, action):
        for frame in range(4):
            self.ale.act(action)
            if frame >= 2:
                self.ale.getScreenGrayscale(self.screens[frame - 2])
        return cv2.resize(np.maximum(*self.screens), (84, 84), interpolation=cv2.INTER_AREA)

    def expand(self, depth, hold=1):
        """Of a held stretch, it fetches and resizes only the frames that a leaf has."""
        level = [(self.root, ())]
        for _ in range(depth // hold):
            parents, level = level, []
            for state, frames in parents:
                for action in self.actions:
                    self.ale.restoreState(state)
                    for _ in range(4 * max(hold - 4, 0)):
                        self.ale.act(action)
                    seen = [self.step(action) for _ in range(min(hold, 4))]
                    level.append((self.ale.cloneState(), (*frames, *seen)))
        return level


class TimedSimulator:
    def __init__(self, simulator, clock):
        self.simulator, self.clock, self.seconds, self.launches = simulator, clock, 0.0, 0

    def rollout(self, *arguments):
        self.launches += 1
        start = self.clock()
        outcomes = self.simulator.rollout(*arguments)
        self.seconds += self.clock() - start
        return outcomes


def mid_game(game, count, length, device):
    """The simulator, and `count` stretches of random play, each of `1 + length` consecutive roots.

    They lie far apart, since a tree costs almost nothing while a game ignores the joystick.
    """
    env = AtariEnv(game, device=device)
    env.simulator.emulator.recompile()
    env.set_seed(0)
    data, roots = env.reset(), []
    for action in np.random.default_rng(0).choice(env.action_spec.n, WARM_UP_STEPS + count * SPACING):
        _, data = env.step_and_maybe_reset(data.set("action", torch.tensor([action], device=device)))
        roots.append((env.console_states(), data["pixels"].clone()))
    starts = range(WARM_UP_STEPS, len(roots), SPACING)
    return env.simulator, [roots[start : start + 1 + length] for start in starts]


class Player:
    """Expands consecutive roots as the transform does, and keeps the totals."""

    def __init__(self, simulator, clock, **settings):
        self.clock, self.timed, model = clock, TimedSimulator(simulator, clock), AtariModel(simulator)
        model.simulator = self.timed
        self.expander = TreeExpander(
            TreeSettings(**settings),
            model,
            batch_size=torch.Size([1]),
            observation_shape=torch.Size([4, 84, 84]),
            observation_dtype=torch.uint8,
            device=simulator.device,
        )
        self.restart()

    def restart(self):
        self.seconds = self.in_emulator = 0.0
        self.counts = []
        return self

    def play(self, *stretches):
        """The first root of a stretch has no tree before it to reuse, and is not timed."""
        for first, *roots in stretches:
            self.expander.expand(*first)
            for root in roots:
                self.timed.seconds, start = 0.0, self.clock()
                tree = TreeView(self.expander.expand(*root))
                self.seconds += self.clock() - start
                self.in_emulator += self.timed.seconds
                self.counts.append(
                    [float(n) for n in (tree.paths, tree.simulator_steps, tree.distinct_leaves)]
                )
        return self

    @property
    def ms(self):
        return 1e3 * self.seconds / len(self.counts)

    def figures(self):
        paths, steps, leaves = np.mean(self.counts, 0).tolist()
        share = self.in_emulator / self.seconds
        return dict(ms=self.ms, paths=paths, simulator_steps=steps, distinct_leaves=leaves, in_emulator=share)


def test_depth_3_beside_a_plain_ale_py_tree(benchmark, report, device, one_thread_clock):
    def measure():
        speed_ups = []
        for game in PAPER_GAMES:
            plain, (simulator, stretches) = PlainTree(game), mid_game(game, 12, 3, device)
            ours = Player(simulator, one_thread_clock, depth=3, max_width=None)
            cold = Player(simulator, one_thread_clock, depth=3, max_width=None, reuse=False)
            times = []
            # Taking turns spreads the machine's drift over both sides.
            for part in stretches[:6], stretches[6:]:
                for _ in range(max(1, 500 // len(plain.actions) ** 3)):
                    start = one_thread_clock()
                    plain.expand(3)
                    times.append(one_thread_clock() - start)
                ours.play(*part)
                cold.play(*(stretch[1:3] for stretch in part[::2]))
            plain_ms = 1e3 * statistics.mean(times)
            speed_ups.append((plain_ms / ours.ms, plain_ms / cold.ms))
            ratios = dict(zip(("speed_up", "without_reuse"), speed_ups[-1], strict=True))
            report(f"depth 3, {game}", plain_ms=plain_ms, **ours.figures(), **ratios)
        means = np.exp(np.log(speed_ups).mean(0)).tolist()
        report("depth 3, geometric mean", speed_up=means[0], without_reuse=means[1])

    benchmark.pedantic(measure, rounds=1)


def in_play(game, device, clock, earlier=(), obs_type="grayscale", **options):
    """Returns a function that gives the seconds a step of more random play, which begins at step 100."""
    base = AtariEnv(game, obs_type=obs_type, device=device)
    base.simulator.emulator.recompile()
    base.set_seed(0)
    generator, data = np.random.default_rng(0), base.reset()

    def play(env, steps):
        nonlocal data
        start = clock()
        for action in generator.choice(base.action_spec.n, steps):
            _, data = env.step_and_maybe_reset(data.set("action", torch.tensor([action], device=device)))
        return (clock() - start) / steps

    play(base, 99)
    env = TransformedEnv(base, Compose(*earlier, TreeExpansionTransform(**options)))
    play(env, 1)
    return lambda steps: play(env, steps)


DEFAULT = Settings.from_preset()


@pytest.mark.parametrize(("depth", "hold", "steps"), [(3, 1, 20), (DEFAULT.depth, DEFAULT.hold, 100)])
def test_whole_steps_beside_a_plain_ale_py_tree(
    benchmark, report, device, one_thread_clock, depth, hold, steps
):
    """Ours includes the env's own step, its resets and TorchRL. The peer is the tree alone."""

    def measure():
        speed_ups = []
        for game in PAPER_GAMES:
            plain = PlainTree(game)
            play = in_play(game, device, one_thread_clock, depth=depth, hold=hold, max_width=None)
            ours, theirs = [], []
            for _ in range(2):
                repeats = max(1, 500 // (hold * len(plain.actions) ** (depth // hold)))
                start = one_thread_clock()
                for _ in range(repeats):
                    plain.expand(depth, hold)
                theirs.append(1e3 * (one_thread_clock() - start) / repeats)
                ours.append(1e3 * play(steps))
            ms, plain_ms = statistics.mean(ours), statistics.mean(theirs)
            speed_ups.append(plain_ms / ms)
            report(f"depth {depth}, hold {hold}, {game}", plain_ms=plain_ms, ms=ms, speed_up=speed_ups[-1])
        report(f"depth {depth}, hold {hold}, geometric mean", speed_up=statistics.geometric_mean(speed_ups))

    benchmark.pedantic(measure, rounds=1)


def test_held_trees_of_other_envs_beside_the_plain_one(benchmark, report, device, one_thread_clock):
    """Whole steps of the same play, in turns."""
    held = dict(depth=DEFAULT.depth, hold=DEFAULT.hold)

    def measure():
        ratios = []
        for game in PAPER_GAMES:
            kinds = {"plain": {}, "clipped": {"earlier": [RewardClipping(-1, 1)]}, "ram": {"obs_type": "ram"}}
            plays = [in_play(game, device, one_thread_clock, **held, **kind) for kind in kinds.values()]
            plain, clipped, ram = np.mean([[play(20) for play in plays] for _ in range(10)], 0).tolist()
            ratios.append((clipped / plain, ram / plain))
            report(f"held, {game}", plain_ms=1e3 * plain, clipped=ratios[-1][0], ram=ratios[-1][1])
        clipped, ram = np.exp(np.log(ratios).mean(0)).tolist()
        report("held, geometric mean", clipped=clipped, ram=ram)

    benchmark.pedantic(measure, rounds=1)


def test_two_stretches_beside_a_launch_for_each_step(benchmark, report, device, one_thread_clock):
    def measure():
        speed_ups = []
        for game in PAPER_GAMES:
            simulator, stretches = mid_game(game, 6, 4, device)
            ours, peer = (Player(simulator, one_thread_clock, depth=8, hold=4) for _ in range(2))
            peer.expander.model._has_own_rollout = False
            for stretch in stretches:
                ours.play(stretch), peer.play(stretch)
            speed_ups.append(peer.ms / ours.ms)
            launches = ours.timed.launches / sum(map(len, stretches))
            steps = ours.figures()["simulator_steps"] / peer.figures()["simulator_steps"]
            report(
                f"depth 8, hold 4, {game}", ms=ours.ms, launches=launches, steps=steps, speed_up=speed_ups[-1]
            )
        report("depth 8, hold 4, geometric mean", speed_up=statistics.geometric_mean(speed_ups))

    benchmark.pedantic(measure, rounds=1)


@pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="needs two cores")
@pytest.mark.parametrize("game", ["Asteroids", "VideoPinball"])
def test_two_threads_beside_one(benchmark, report, clock, set_threads, game):
    simulator, (first, *stretches) = mid_game(game, 13, 1, torch.device("cpu"))
    # A run's first two trees also grow the table of remembered steps.
    one, two = (Player(simulator, clock, depth=8, max_width=1024).play(first).restart() for _ in range(2))

    def measure():
        for stretch in stretches:
            for threads, player in (1, one), (2, two):
                set_threads(threads)
                player.play(stretch)

    benchmark.pedantic(measure, rounds=1)
    speed_ups = {"speed_up": one.ms / two.ms, "of_the_emulator": one.in_emulator / two.in_emulator}
    report(f"depth 8, {game}", one_thread_ms=one.ms, two_threads_ms=two.ms, **speed_ups)


def test_cost_against_depth(benchmark, report, device, one_thread_clock, request):
    rows = []

    def measure():
        for game in "Breakout", "KungFuMaster", "VideoPinball":
            simulator, stretches = mid_game(game, 3, 1, device)
            for depth in 1, 2, 3, 4, 6, 8, 10, 12:
                figures = Player(simulator, one_thread_clock, depth=depth).play(*stretches).figures()
                report(f"width 1024, depth {depth}, {game}", **figures)
                rows.append({"game": game, "depth": depth, **figures})

    benchmark.pedantic(measure, rounds=1)
    if picture := request.config.getoption("--depth-plot"):
        plot_cost(rows, picture)


def plot_cost(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    titles = {
        "ms": "Time a tree (ms)",
        "simulator_steps": "Simulator steps",
        "distinct_leaves": "Distinct leaves",
    }
    for axes, (name, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        for game in dict.fromkeys(row["game"] for row in rows):
            points = [(row["depth"], row[name]) for row in rows if row["game"] == game]
            axes.plot(*zip(*points, strict=True), marker="o", markersize=4, label=game)
        axes.set(title=title, xlabel="Depth", xticks=sorted({row["depth"] for row in rows}))
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.savefig(path, dpi=100)
