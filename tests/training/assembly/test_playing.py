import json
import re

import av
import pytest

from tests.training.runs import command
from torchrl_stm.training.options import PlayOptions
from torchrl_stm.training.presets import STICKY_TREE, play_on_an_env

SHORT = "--game", "Phoenix", "--max-num-frames-per-episode", 400, "--depth", 32, "--device", "cpu"


@pytest.fixture
def play(capsys):
    def run(*words):
        capsys.readouterr()
        command("play", *SHORT, "--max-width", 8, "--no-progress", *words, "--json")
        return json.loads(capsys.readouterr().out)

    return run


def test_a_seed_repeats_its_games_on_either_emulator(play):
    ours, theirs = (
        play("--episodes", 2, "--seed", 3, "--emulator", name) for name in ("torchrl-stm", "ale-py")
    )
    assert theirs == ours | {"emulator": "ale-py"} and len(ours["scores"]) == 2
    assert play("--episodes", 2, "--seed", 4) | {"seed": 3} != ours


def test_a_wider_tree_simulates_more_and_scores_more(play):
    narrow, wide = (play("--max-width", width, "--episodes", 2, "--num-envs", 2) for width in (1, 24))
    assert narrow["simulator_steps_per_step"] < 4 and 12 < wide["simulator_steps_per_step"] < 48
    assert wide["mean"] > 1.5 * narrow["mean"]


def test_sticky_actions_cost_more_steps(play):
    tree = "--hold", 4, "--budget", 1.25
    plain, sticky = (play("--repeat-action-probability", chance, *tree) for chance in (0, 0.5))
    assert sticky["simulator_steps_per_step"] > plain["simulator_steps_per_step"]


@pytest.mark.parametrize(
    ("conditions", "hold", "budget"),
    [
        (["--repeat-action-probability", 0.1], 2, 4),
        (["--protocol", "machado"], 2, 4),
        (["--protocol", "machado", "--repeat-action-probability", 0], 4, 1.25),
    ],
)
def test_sticky_actions_change_the_flags_that_were_not_given(play, conditions, hold, budget):
    result = play(*conditions, "--max-num-frames-per-episode", 40)
    assert [result[name] for name in ("depth", "max_width", "hold", "budget")] == [32, 8, hold, budget]
    assert result["agent"] == "play --depth 32 --max-width 8"


def test_the_video_does_not_change_the_game(play, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert play("--video") == play() | {"video": "Phoenix.mp4"}
    with av.open("Phoenix.mp4") as container:
        assert 80 < sum(1 for _ in container.decode(video=0)) <= 100


def test_the_bar_shows_the_running_score(capsys):
    command("play", *SHORT, "--max-width", 8)
    printed = capsys.readouterr()
    assert "Phoenix with no network" in printed.out and "score " in printed.err


@pytest.mark.parametrize(("paragraph", "values"), [(1, play_on_an_env(is_continuous=True)), (2, STICKY_TREE)])
def test_the_help_has_the_values_that_change_with_the_env(paragraph, values):
    text = PlayOptions.__doc__.split("\n\n")[paragraph]
    said = {
        name.replace("-", "_"): float(value)
        for names, value in re.findall(r"(`--\w.*?) (?:is|are) ([\d.]*\d)", text)
        for name in re.findall(r"`--([\w-]+)`", names)
        if name not in ("help", "env")
    }
    assert said == values


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--max-width", 0], "--max-width"),
        (["--max-width", 10**10], "Lower --max-width"),
        (["--depth", 10**8], "--depth 100000000 is above"),
        (["--depth", 50, "--hold", 4], "--depth 50 must be a positive multiple of --hold 4"),
        (["--budget", 0.5], "--budget"),
        (["--game", "Brekout"], "Breakout"),
    ],
)
def test_impossible_flags_are_refused(refused, flags, cause):
    assert cause in refused("play", *flags)
