"""`report`, against sums done on paper, SciPy's trimmed mean, and every way to draw the runs."""

import csv
import itertools
import json
import statistics
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.stats import trim_mean

from tests.training.runs import SMALL, command, read_rows
from torchrl_stm.atari.game.games import games
from torchrl_stm.training.reports import aggregates

# Human-normalised, with (random, human) at (1.7, 30.5), (-20.7, 14.6), (0.1, 12.1) and (0, 29.6):
# [0, 1], [0.5, 1], [2, 8] and [0.25, 0.25].
SCORES = {"Breakout": [1.7, 30.5], "Pong": [-3.05, 14.6], "Boxing": [24.1, 96.1], "Freeway": [7.4, 7.4]}


def result(game="Pong", scores=(1,), **changes):
    usual = {"agent": "play", "protocol": "default", "conditions": {}, "seed": 0, "step": 0}
    return {"game": game, "scores": scores, "simulator_steps_per_step": 90} | usual | changes


@pytest.fixture(autouse=True)
def _in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(*results):
    Path("all.jsonl").write_text("\n".join(map(json.dumps, results)))
    return "all.jsonl"


def report(*words):
    command("report", *words)
    return Path("report.md").read_text(), {row["game"]: row for row in read_rows(Path("report.csv"))}


def test_a_worked_example(capsys):
    text, rows = report(saved(*(result(game, scores) for game, scores in SCORES.items())))
    assert capsys.readouterr().out == text and Image.open("report.png").width > 500
    assert "| Breakout | 16.1 (1.7 to 30.5), n=2 |" in text and "| **Games above human** | 1 of 4 |" in text
    assert "| **Simulator steps a step** | 90 |" in text and "Protocol: `default`" in text
    # The means are 0.25, 0.5, 0.75 and 5. The middle runs are 0.25, 0.5, 1 and 1.
    expected = {"Boxing": 5, "median": 0.625, "interquartile mean": 0.6875}
    assert {name: float(rows[name]["human_normalised"]) for name in expected} == pytest.approx(expected)
    # The median is at its least, 0.375, in one draw of 16, and at its most, 1, as often.
    assert [float(rows["median"][f"interval_{end}"]) for end in ("low", "high")] == pytest.approx([0.375, 1])


def test_the_intervals_are_those_of_every_way_to_draw_each_games_runs():
    runs = np.random.default_rng(0).lognormal(size=(3, 3))
    draws = np.array(list(itertools.product(*(itertools.product(own, repeat=3) for own in runs))))
    exact = {
        aggregates.median: np.median(draws.mean(2), 1),
        aggregates.interquartile_mean: trim_mean(draws.reshape(-1, 9), 0.25, axis=1),
    }
    for statistic, values in exact.items():
        low, high = aggregates.bootstrap_interval(statistic, list(runs))
        for end, share in (low, 0.025), (high, 0.975):
            assert (values < end - 1e-9).mean() - 0.004 < share < (values <= end + 1e-9).mean() + 0.004


@pytest.mark.parametrize(("count", "seeds"), [(1, 1), (1, 3), (2, 2), (5, 3), (57, 2)])
def test_the_interquartile_mean_is_scipys_trimmed_mean(count, seeds):
    runs = np.random.default_rng(0).normal(size=(count, seeds))
    assert aggregates.interquartile_mean(*runs) == pytest.approx(trim_mean(runs.ravel(), 0.25))


def test_a_game_with_more_runs_weighs_no_more():
    # As [0, 0, 0, 0, 0, 0] and [1, 1, 1, 5, 5, 5], whose middle is [0, 0, 0, 1, 1, 1].
    assert aggregates.interquartile_mean(np.zeros(6), np.array([1.0, 5.0])) == pytest.approx(0.5)


def test_the_reference_scores_are_of_57_of_our_games():
    references = aggregates.reference_scores()
    assert len(references) == 57 and references.keys() <= games().keys()
    assert all(random < human for random, human in references.values())


def test_a_network_is_one_run_however_many_games_it_played():
    of = {"agent": "eval", "step": 8}
    first = result(scores=[1, 2], training_seed=1, **of), result(scores=[6], training_seed=1, seed=1, **of)
    row = report(saved(*first, result(scores=[9], training_seed=2, **of)))[1]["Pong"]
    assert [float(row[name]) for name in ("runs", "score", "lowest", "highest")] == [2, 6, 3, 9]


def test_agents_are_compared_on_the_games_that_all_have_and_the_rest_are_named():
    wide = [result(game, [14.6], agent="wide") for game in ("Pong", "Tetris")]
    text, _ = report(saved(*wide, result("Pong", [-20.7]), result("Boxing", [99])))
    assert "| **Human-normalised median** | 0.00 | 1.00 |" in text and "has none unless" in text
    assert "no human score: Tetris." in text and "not every agent played them: Boxing." in text


def test_an_env_with_other_arguments_is_another_game():
    lakes = [{"env_kwargs": {"is_slippery": slips}} for slips in (True, False)]
    text, rows = report(saved(*(result("Lake-v1", protocol="gymnasium", conditions=own) for own in lakes)))
    assert list(rows) == ["Lake-v1 is_slippery=false", "Lake-v1 is_slippery=true"] and "median" not in text


def test_it_reads_what_train_eval_and_play_write(capsys):
    rules = "--game", "Skiing", "--noop-max", 30, "--max-num-frames-per-episode", 60
    for seed, depth in (1, 1), (2, 1), (3, 0):
        command("train", *SMALL, *rules, "--depth", depth, "--seed", seed, "--out", f"runs/{seed}")
    capsys.readouterr()
    for words in ["eval", "runs/1"], ["eval", "runs/2"], ["play", *rules[:2], *rules[4:], "--depth", 4]:
        command(*words, "--episodes", 3, "--json")
    Path("runs/results.json").write_text(printed := capsys.readouterr().out, encoding="utf-16")
    command("report", "runs", "runs/1", "--last-games", 2, "--out", "tables/skiing.md")
    assert "warning" not in capsys.readouterr().err
    rows = [row for row in csv.DictReader(Path("tables/skiing.csv").read_text().splitlines()) if row["runs"]]
    play, ppo, trained, evaluated = rows
    assert [row["runs"] for row in rows] == ["3", "1", "2", "2"] and "--depth 0" in ppo["agent"]
    last = [row["score"] for seed in "12" for row in read_rows(Path("runs", seed, "games.csv"))[-2:]]
    assert float(trained["score"]) == statistics.fmean(map(float, last))
    means = [json.loads(line)["mean"] for line in printed.splitlines()]
    assert [float(evaluated["score"]), float(play["score"])] == pytest.approx([sum(means[:2]) / 2, means[2]])
    assert [float(row["simulator_steps_per_step"]) > 0 for row in rows] == [True, False, True, True]


def test_a_run_that_stopped_early_gets_a_warning(run_copy, capsys):
    path = run_copy / "settings.json"
    path.write_text(path.read_text().replace('"total_steps": 64', '"total_steps": 640'))
    command("report", run_copy)
    assert "stopped at step 64, before its limit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("results", "cause"),
    [
        (
            [result(), result("Boxing", protocol="machado")],
            "(result 1) has 'default'; all.jsonl (result 2) has",
        ),
        ([result(), result()], "same agent, game and seed"),
        ([result(training_seed=1), result(training_seed=1, seed=1, step=5)], "at different steps"),
        ([{"scores": [1]}], "names no protocol"),
        ([{"scores": [1], "protocol": "default"}], "has no 'agent'"),
        ([result(scores=[float("nan")])], "finite numbers"),
        ([result(scores="12")], "must be a list"),
        ([3], "is not a result"),
        ([], "is empty"),
    ],
)
def test_results_that_cannot_be_pooled_are_refused_and_nothing_is_written(results, cause, refused):
    assert cause in refused("report", saved(*results)) and not list(Path().glob("report*"))


def test_bad_paths_are_refused(refused):
    assert "holds no run" in refused("report", ".") and "no file or folder x" in refused("report", "x")


@pytest.mark.parametrize("name", ["games.csv", "games.md", "games.png"])
def test_only_an_earlier_report_is_replaced(name, refused):
    Path(name).write_text("mine")
    assert f"{name} is not from an earlier report" in refused("report", saved(result()), "--out", "games")
    assert [path.read_text() for path in Path().glob("games*")] == ["mine"]
    report(saved(result(scores=[1])))
    assert float(report(saved(result(scores=[2])))[1]["Pong"]["score"]) == 2
