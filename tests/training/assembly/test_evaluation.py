import itertools
import json
import statistics
from fractions import Fraction

import av
import pytest
import torch

from tests.training.runs import SMALL, command
from torchrl_stm.training import Settings, UsageError, load_agent
from torchrl_stm.training.assembly.evaluation import confidence_interval
from torchrl_stm.training.atari.ale_game import AleGame
from torchrl_stm.training.atari.task import AtariTask
from torchrl_stm.training.atari.video import draw_frame
from torchrl_stm.training.loop import games


@pytest.fixture(scope="module")
def short_games(tmp_path_factory):
    """A run whose games last long enough to score and to lose lives."""
    folder = tmp_path_factory.mktemp("évaluation 1")
    command("train", *SMALL, "--total-steps", "16", "--max-num-frames-per-episode", "400", "--out", folder)
    return folder


@pytest.fixture
def evaluate(capsys):
    def run(*words):
        capsys.readouterr()
        command("eval", *words, "--json", "--device", "cpu")
        return json.loads(capsys.readouterr().out)

    return run


def test_the_result_repeats_with_its_seed(short_games, evaluate):
    first, again, other = (
        evaluate(short_games, "--episodes", "5", "--num-envs", "3", "--seed", seed) for seed in "334"
    )
    assert first == again and first["scores"] != other["scores"]
    assert (first["episodes"], len(first["scores"]), first["step"]) == (5, 5, 16)
    assert first["interval"][0] < first["mean"] == statistics.fmean(first["scores"]) < first["interval"][1]


def test_a_time_limit_counts_games_as_they_stand(tmp_path, monkeypatch):
    command("train", *SMALL, "--game", "Skiing", "--total-steps", "16", "--out", tmp_path)
    agent = load_agent(tmp_path, device="cpu")
    whole = agent.play(2)
    monkeypatch.setattr(games, "monotonic", itertools.count().__next__)
    cut = agent.play(2, time_limit=4)
    assert (whole.unfinished, cut.unfinished) == (0, 2)
    # Skiing takes points at every step.
    assert all(final < so_far < 0 for final, so_far in zip(whole.scores, cut.scores, strict=True))
    for bad in {"episodes": 0}, {"episodes": 1, "time_limit": 0}:
        with pytest.raises(UsageError, match=list(bad)[-1]):
            agent.play(**bad)


def test_another_depth_plays_with_other_trees(finished_run, evaluate, refused):
    assert evaluate(finished_run, "--episodes", "1", "--depth", "1")["depth"] == 1
    assert evaluate(finished_run, "--episodes", "1", "--depth", "1", "--max-width", "4")["interval"] is None
    assert "--max-width 4" in refused("eval", finished_run, "--max-width", "4")


def test_ale_py_gives_the_same_scores(short_games, evaluate):
    ours, theirs = (
        evaluate(short_games, "--episodes", "6", "--emulator", e) for e in ("torchrl-stm", "ale-py")
    )
    assert theirs == ours | {"emulator": "ale-py"} and ours["mean"] > 0


@pytest.mark.parametrize(
    "changes",
    [{}, {"episodic_life": False, "frame_skip": 3}, {"game": "Krull", "max_num_frames_per_episode": 601}],
)
def test_the_ale_py_game_follows_the_rules_of_training(changes):
    settings = Settings(**changes)
    steps = 200 if settings.episodic_life else 400  # enough for an episode to end
    ours = AtariTask(settings, torch.device("cpu")).make_env(2)
    rollouts = []
    for game in (ours, AleGame(ours, settings)):
        game.set_seed(1)
        torch.manual_seed(1)
        rollouts.append(game.rollout(steps, break_when_any_done=False))
    expected, played = rollouts
    assert expected["next", "done"].any() and expected["next", "reward"].any()
    assert torch.equal(played["pixels"], expected["pixels"])
    for key in ("ram", "raw_reward", "reward", "lives", "terminated", "truncated"):
        assert torch.equal(played["next", key], expected["next", key]), key


@pytest.mark.parametrize(("count", "quantile"), [(2, 12.706), (5, 2.776), (31, 2.042), (1001, 1.962)])
def test_the_interval_matches_students_table(count, quantile):
    scores = [float(index) for index in range(count)]
    low, high = confidence_interval(scores)
    assert (high - low) / 2 == pytest.approx(quantile * statistics.stdev(scores) / count**0.5, rel=5e-4)


def test_the_video_holds_the_first_game_and_does_not_change_it(run_copy, evaluate):
    result = evaluate(run_copy, "--episodes", "3", "--video")
    assert result | {"video": None} == evaluate(run_copy, "--episodes", "3")
    with open(result["video"], "rb") as file, av.open(file) as container:
        assert container.streams.video[0].average_rate == Fraction(15)
        frames = [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
    assert 8 < len(frames) <= 60 // 4 and frames[0].shape == (420, 800, 3)
    red, green, blue = frames[-1][2 * 59, 240].tolist()  # Breakout's top row of bricks
    assert red > 2 * max(green, blue)

    named = run_copy / "vidéos" / "take 1: best.mp4"
    assert evaluate(run_copy, "--episodes", "1", "--video", named)["video"] == str(named) and named.exists()


def test_bars_are_as_long_as_their_probabilities():
    image = draw_frame(torch.zeros(210, 160, 3, dtype=torch.uint8), ["A", "B"], [0.25, 0.75], 1, 0)
    areas = {colour: area for area, colour in image.getcolors(10_000)}
    assert areas[255, 150, 40] / areas[90, 150, 220] == pytest.approx(3, rel=0.03)
