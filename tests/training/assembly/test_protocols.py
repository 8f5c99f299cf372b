"""The conditions of play: how they are set, that they hold, and how a result names them."""

import json
import re

import pytest

from tests.training.runs import ROLLING, SMALL, command
from torchrl_stm.training import Settings, UsageError, load_agent, parse_settings

# Machado et al. (2018).
MACHADO = {
    "repeat_action_probability": 0.25,
    "full_action_space": True,
    "episodic_life": False,
    "noop_max": 0,
    "use_fire_reset": False,
    "frame_skip": 5,
    "max_num_frames_per_episode": 18_000,
}
CAP = "--max-num-frames-per-episode"


@pytest.fixture
def result_of(capsys):
    def run(*words):
        capsys.readouterr()
        command(*words, "--json")
        said = capsys.readouterr()
        return json.loads(said.out) | {"said": said.err}

    return run


def test_the_protocol_is_its_flags_in_any_order():
    settings = parse_settings(["--preset", "rolling", "--protocol", "machado"])
    assert settings == Settings.from_preset("rolling", **MACHADO) and settings.protocol == "machado"
    assert Settings.from_preset(protocol="machado").conditions() == MACHADO
    assert parse_settings(["--frame-skip", "4", "--protocol", "machado"]).protocol == "machado --frame-skip 4"
    assert Settings().protocol == "default"
    assert Settings(repeat_action_probability=1).protocol == Settings(repeat_action_probability=1.0).protocol
    with pytest.raises(UsageError, match="--protocol must be one of"):
        Settings.from_preset(protocol="Nature")


def test_a_run_trains_resumes_and_is_scored_under_it(tmp_path, result_of, refused):
    command("train", *SMALL, "--noop-max", 0, "--protocol", "machado", "--total-steps", 16, "--out", tmp_path)
    name = f"machado {CAP} 60"
    assert json.loads((tmp_path / "settings.json").read_text())["protocol"] == name
    assert load_agent(tmp_path).make_env().action_spec.n == 18
    result = result_of("eval", tmp_path, "--episodes", 1)
    assert (result["protocol"], result["conditions"]) == (name, MACHADO | {"max_num_frames_per_episode": 60})
    assert "cannot change on resume" in refused("train", "--resume", tmp_path, "--protocol", "default")


def test_play_is_under_it_on_both_emulators(result_of):
    words = "play", "--game", "Skiing", "--protocol", "machado", CAP, 200, "--depth", 4, "--max-width", 2
    ours, theirs = (result_of(*words, "--emulator", name) for name in ("torchrl-stm", "ale-py"))
    assert (
        ours["protocol"] == theirs["protocol"] == f"machado {CAP} 200"
        and ours["capped"] == theirs["capped"] == 1
    )
    # Skiing takes a point for each hundredth of a second.
    assert ours["mean"] == theirs["mean"] == pytest.approx(-200 / 60 * 100, abs=5)
    assert ours["agent"] == "play --depth 4 --max-width 2" and ours["budget"] == 4


def test_eval_changes_the_conditions_and_counts_the_games_that_the_cap_ended(finished_run, result_of):
    words = "eval", finished_run, "--episodes", 5, "--num-envs", 2, "--depth", 1
    short, whole = (result_of(*words, CAP, frames) for frames in (100, 9000))
    assert (short["capped"], whole["capped"]) == (5, 0) and short["mean"] < whole["mean"]
    assert re.search(r"100 of 100 frames, score \d", short["said"])
    calm = result_of(*words, CAP, 9000, "--repeat-action-probability", 0)
    assert calm["scores"] != whole["scores"] and calm["protocol"] == f"default --noop-max 8 {CAP} 9000"
    standard = result_of(*words, "--protocol", "machado", CAP, 50)
    assert standard["protocol"] == f"machado --no-full-action-space {CAP} 50"
    assert "keeps the actions that it was trained with" in standard["said"]


@pytest.mark.parametrize("flags", [[*SMALL, "--depth", 1], [*SMALL, "--depth", 1, "--learn-beta"], ROLLING])
def test_eval_plays_with_another_beta(flags, tmp_path, result_of):
    command("train", *flags, "--game", "Phoenix", "--out", tmp_path)
    cold, hot = (
        result_of("eval", tmp_path, "--episodes", 4, CAP, 400, "--beta", beta) for beta in (1e4, 1e-3)
    )
    assert (cold["beta"], hot["beta"]) == pytest.approx((1e4, 1e-3), rel=1e-5)
    assert cold["scores"] != hot["scores"]
    assert hot["agent"].endswith("; eval --beta 0.001")


def test_an_env_has_no_protocol(refused, result_of, tmp_path):
    for name in "train", "play":
        assert "--protocol is for Atari" in refused(name, "--env", "CartPole-v1", "--protocol", "machado")
    env = "--env", "MountainCar-v0", "--env-kwargs", "max_episode_steps=5", "--depth", 4
    command("train", *env, "--num-envs", 1, "--rollout-steps", 4, "--total-steps", 4, "--out", tmp_path)
    assert f"{CAP} is for Atari" in refused("eval", tmp_path, CAP, 9)
    for result in result_of("play", *env, "--episodes", 2), result_of("eval", tmp_path, "--episodes", 2):
        assert (result["protocol"], result["capped"]) == ("gymnasium", 2) and "5 steps" in result["said"]
