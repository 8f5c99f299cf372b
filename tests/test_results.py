"""Holds the published Atari tables to their rows, and the scripts that print them to worked examples."""

import itertools
import re
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import fmean, geometric_mean

import numpy as np
import pytest

from benchmarks.gpu.report import format_tables
from benchmarks.rows import read_rows
from torchrl_stm.atari.game.games import PAPER_GAMES
from torchrl_stm.training.reports.aggregates import reference_scores

ROOT = Path(__file__).parents[1]
README = " ".join((ROOT / "README.md").read_text().split())


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def run(script, table, *flags):
    command = [sys.executable, "-m", f"benchmarks.atari.{script}", table, *flags]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)


def printed(script, name, folder):
    result = run(script, shutil.copy(ROOT / "benchmarks" / "results" / name, folder))
    assert result.returncode == 0, result.stderr
    assert (folder / name).with_suffix(".png").exists()
    return result.stdout


def test_the_comparison_with_ppo_and_the_headline_are_those_of_their_rows(tmp_path):
    table, _ = printed("report", "atari_equal_time.csv", tmp_path).split("\n\n")
    assert table.count("\n") == 10 and table in page("results")
    ratio, interval = re.search(r"\*\*([\d.]+) \((.+?)\)\*\*", table).groups()
    assert f"**{ratio} times as much as PPO** (95% interval: {interval})" in README


def test_the_table_of_100k_steps_is_that_of_its_rows(tmp_path):
    table = printed("sample_efficiency", "atari_100k.csv", tmp_path)
    assert table.count("\n") == 6 and table in page("results")


def test_the_tables_of_57_games_and_their_headline_are_those_of_their_rows(tmp_path):
    summary, each_game = printed("suite_report", "atari_57.csv", tmp_path).split("\n\n")
    assert summary in page("results-play") and each_game in page("results-play")
    median, above = re.search(r"57 \| ([\d.]+) \| [\d.]+ \| (\d+)", summary).groups()
    assert f"in {above} of the 57 usual Atari games**. Its median score is **{median}**" in README


def test_each_game_below_human_is_explained_by_a_replay_of_a_scored_game():
    scored, replayed = (
        read_rows(ROOT / f"benchmarks/results/atari_{name}.csv") for name in ("57", "failures")
    )
    replays = {(row["game"], row["seed"], row["score"]) for row in replayed}
    table = run("failures_report", "benchmarks/results/atari_failures.csv").stdout
    for game, (_, human) in reference_scores().items():
        games = {(game, row["seed"], row["score"]) for row in scored if row["game"] == game}
        if fmean(float(score) for *_, score in games) <= human:
            assert games & replays and f"| {game} |" in table
    assert table in page("results-play")


def test_the_tables_of_depth_and_of_sticky_actions_are_those_of_their_rows(tmp_path):
    tables = printed("play_report", "atari_play.csv", tmp_path).split("\n\n")
    assert len(tables) == 2 and all(table in page("results-play") for table in tables)


def test_the_tables_of_learning_and_their_headlines_are_those_of_their_rows(tmp_path):
    rows = [
        shutil.copy(ROOT / f"benchmarks/results/atari_{name}.csv", tmp_path) for name in ("learning", "play")
    ]
    tables = run("learn_report", *rows).stdout.strip().split("\n\n")
    assert len(tables) == 5 and all(table in page("results-rolling") for table in tables)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"atari_learning", "atari_learning_curves"}
    main, _, alone, *_ = ([float(ratio) for ratio in re.findall(r"\*\*([\d.]+)", table)] for table in tables)
    assert f"**{main[-1]:.1f} times as much as IW(1)**" in README
    assert f"adds only {main[0] - 1:.0%}" in README and f"a {alone[0]:.0f}th of the tree's score" in README


def test_the_report_of_learning_compares_equal_budgets_and_names_what_is_missing(tmp_path):
    scores = {game: 100 * 2**place for place, game in enumerate(PAPER_GAMES)}
    learned = [f"{game},1,--preset rolling,6,--max-width 8,{score},9" for game, score in scores.items()]
    played = [
        f"{game},96,4,{width},1.7,0.0,{score},10"
        for game in scores
        for width, score in [(8, 100), (8, 300), (9, 5)]
    ]
    ends = "score,simulator_steps_per_step"
    (tmp_path / "a.csv").write_text("\n".join([f"game,seed,train,minutes,eval,{ends}", *learned]))
    flags = "depth,hold,max_width,budget,repeat_action_probability"
    (tmp_path / "b.csv").write_text("\n".join([f"game,{flags},{ends}", *played]))
    result = run("learn_report", tmp_path / "a.csv", tmp_path / "b.csv")
    assert "| Breakout | 200 (9) | 200 (10) |" in result.stdout and f"**{2**2.5:.2f}**" in result.stdout
    assert result.stderr.count("left out: there is no row") == 6


def suite(folder, *, leave_out=0, width=72):
    """The game numbered `n` has the human-normalised scores `n / 10` and `n / 10 + 0.1`."""
    lines = [
        f"{game},{seed},{width},{random + (human - random) * (place + seed) / 10},80"
        for place, (game, (random, human)) in enumerate(reference_scores().items())
        for seed in (0, 1)
    ]
    table = folder / "suite.csv"
    table.write_text("\n".join(["game,seed,max_width,score,simulator_steps_per_step", *lines[leave_out:]]))
    return run("suite_report", table)


def test_the_report_of_57_games_has_the_statistics_of_a_worked_example(tmp_path):
    text = suite(tmp_path).stdout
    assert "| **`play`** | 57 | 2.85 | 2.85 | 47 |" in text and text.count("†") == 12
    assert re.search(r"\| Rainbow \| 54 \| 2.27 \| [\d.]+ \| 40 \|", text)
    assert (tmp_path / "suite.png").exists()


@pytest.mark.parametrize(
    ("fault", "cause"), [({"leave_out": 1}, "Alien needs one row"), ({"width": 8}, "changes max_width")]
)
def test_a_suite_with_a_gap_or_other_flags_is_refused(tmp_path, fault, cause):
    result = suite(tmp_path, **fault)
    assert result.returncode == 2 and cause in result.stderr


def test_the_tables_of_gymnasium_envs_and_their_headline_are_those_of_their_rows():
    rows = [f"benchmarks/results/{name}.csv" for name in ("envs", "envs_trained")]
    command = [sys.executable, "-m", "benchmarks.envs.report", *rows]
    *tables, trained = subprocess.check_output(command, cwd=ROOT, text=True).strip().split("\n\n")
    assert len(tables) == 4 and all(table in page("results-gymnasium") for table in tables)
    assert trained in page("improve-a-trained-agent")
    ratio = re.search(r"\*\*([\d.]+)\*\*", tables[-2])[1]
    assert f"**{ratio} times that of a tuned PPO**" in README


# PPO's seeds, then the tree's.
SCORES = {"Breakout": ([2, 4, 9], [30, 90, 120]), "Gopher": ([300, 400, 800], [500, 1000, 4500])}
LINES = [
    f"{game},{seed},{settings},{score},1000,0"
    for game, sides in SCORES.items()
    for settings, scores in zip(["--depth 0", "--depth 12"], sides, strict=True)
    for seed, score in enumerate(scores, 1)
]


def report(folder, lines, *flags):
    table = folder / "runs.csv"
    table.write_text("\n".join(["game,seed,settings,score,steps,simulator_steps", *lines]))
    return run("report", table, *flags)


def test_the_interval_is_that_of_every_way_to_draw_the_seeds(tmp_path):
    text = report(tmp_path, LINES).stdout
    assert "| Breakout | 5 | 80 | 16.0 | 0.11 (0.01 to 0.25) | 2.72 (0.98 to 4.11) |" in text
    draws = [[list(itertools.product(seeds, repeat=3)) for seeds in sides] for sides in SCORES.values()]
    ratios = [[fmean(tree) / fmean(ppo) for ppo, tree in itertools.product(*sides)] for sides in draws]
    low, high = np.quantile(np.sqrt(np.outer(*ratios)), [0.025, 0.975])
    figures = map(float, re.search(r"\*\*([\d.]+) \(([\d.]+) to ([\d.]+)\)\*\*", text).groups())
    assert list(figures) == pytest.approx([geometric_mean([16, 4]), low, high], rel=0.025)
    assert "Seed 2 alone: 7.5" in text


def test_one_seed_has_no_interval(tmp_path):
    text = report(tmp_path, LINES, "--seeds", "1").stdout
    assert "**5.0**" in text and " to " not in text


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (LINES[:-1], "0 rows of the tree in Gopher on seed 3"),
        ([*LINES, LINES[0]], "2 rows of PPO in Breakout on seed 1"),
        ([line.replace("Gopher", "Tetris") for line in LINES], "no human score for Tetris"),
        ([], "no rows"),
    ],
)
def test_an_uneven_table_is_refused(tmp_path, lines, cause):
    result = report(tmp_path, lines)
    assert result.returncode == 2 and cause in result.stderr


def test_gpu_tables_match_their_rows():
    tables = format_tables(ROOT / "benchmarks" / "results")
    assert tables and all(table in page("performance") for table in tables)
