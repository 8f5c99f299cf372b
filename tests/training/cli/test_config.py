import json
import shlex
from dataclasses import replace
from pathlib import Path

import pytest

from tests.test_integration_docs import blocks
from tests.training.runs import assert_same_run, command
from torchrl_stm.training import Settings, UsageError, parse_settings
from torchrl_stm.training.store.folder import RunFolder


def parsed(flags):
    return parse_settings(shlex.split(flags), held=True)


@pytest.fixture
def configured(tmp_path):
    def parse(text, flags="", **saving):
        (tmp_path / "run.toml").write_text(text, **saving)
        return parsed(f"--config {tmp_path / 'run.toml'} {flags}")

    return parse


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("depth = 3\nmax-width = 'None'\nlearn_beta = true", "--depth 3 --max-width none --learn-beta"),
        ("hold = 4\nbeta = 3\nTotal_Steps = 1e5", "--hold 4 --beta 3 --total-steps 100000"),
        ("total_steps = '0.1M'\nlearning_rate = '1e-3'", "--total-steps 100000 --learning-rate 0.001"),
        ("time_limit = 01:30:00\nout = '~/x'", "--time-limit 90m --out ~/x"),
        ("time_limit = 90\ngame = 'ALE/Pong-v5'", "--time-limit 90s --game Pong"),
        ("seed = 9223372036854775807", "--seed 9223372036854775807"),
        (
            "env = 'FrozenLake-v1'\n[env_kwargs]\nmap_name = '8x8'",
            "--env FrozenLake-v1 --env-kwargs map_name=8x8",
        ),
        ('{"preset": "ppo", "threads": null}', "--preset ppo"),
        (
            blocks("sweeps-and-tables.md", "toml")[0],
            "--preset rolling --protocol machado --time-limit 6m --threads 1",
        ),
    ],
)
def test_a_file_means_what_its_flags_do(text, flags, configured):
    assert json.dumps(configured(text).saved()) == json.dumps(parsed(flags).saved())
    assert configured(text, encoding="utf-16", newline="\r\n") == parsed(flags)


def test_flags_override_the_file_and_each_overrides_its_protocol(configured):
    text = "protocol = 'machado'\nframe_skip = 3\nanneal = true\nseed = 4"
    assert configured(text) == parsed("--protocol machado --frame-skip 3 --anneal --seed 4")
    assert (
        configured(text, "--no-anneal --seed 0 --noop-max 2").protocol
        == "machado --noop-max 2 --frame-skip 3"
    )
    assert configured(text, "--no-anneal --seed 0 --protocol default") == parsed("")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lerning_rate = 0.1", "unknown key 'lerning_rate'; did you mean learning_rate"),
        ("steps = 10", "did you mean n_steps"),
        ("no-anneal = true", "did you mean anneal"),
        ("# depth = 2", "sets no flag"),
        ("seed = [1, 2]", "seed is a list"),
        ("[tree]\ndepth = 2", r"\[tree\] is a table"),
        ("depth = -1", "depth must be at least 0"),
        ("depth = 2.5", "depth: '2.5' is not a whole number"),
        ("depth = true", "depth must be a whole number"),
        ("beta = '0,5'", "beta: '0,5' is not a number"),
        ("beta = nan", "beta must be above 0"),
        ("anneal = 'yes'", "anneal must be true or false"),
        ("time_limit = 'soon'", "not a duration"),
        ("protocol = 'dqn'", "protocol must be one of default, machado"),
        ("game = Pong", r"not valid TOML.*line 1"),
        ("max-width = 2\nmax_width = 3", "given twice"),
        ("config = 'other.toml'", "cannot name another"),
        ('{"depth": }', "not valid JSON"),
    ],
)
def test_a_bad_file_is_refused_by_its_name_and_cause(text, cause, configured):
    with pytest.raises(UsageError, match=f"run.toml.*{cause}"):
        configured(text)


def test_a_runs_own_settings_repeat_it(finished_run, tmp_path):
    command("train", "--config", finished_run / "settings.json", "--out", tmp_path)
    assert_same_run(tmp_path, finished_run)


@pytest.mark.parametrize("flags", ["", "--env Pendulum-v1", "--preset rolling --protocol machado"])
def test_a_flag_changes_one_value_of_a_runs_settings(flags, tmp_path):
    RunFolder(tmp_path).create(old := parsed(flags), {}, task="", metrics=())
    assert parsed(f"--config {tmp_path} --depth 24 --seed 3") == replace(old, depth=24, seed=3)
    with pytest.raises(UsageError, match="--preset would have no effect"):
        parsed(f"--config {tmp_path} --preset ppo")


def test_settings_that_an_older_run_lacks_are_off_and_a_misspelt_one_is_named(configured):
    record = {"format": 1, "settings": {"depth": 2}}
    assert configured(json.dumps(record)) == Settings(depth=2, subtract_background=False, terminal_reward=0.0)
    with pytest.raises(UsageError, match="did you mean depth"):
        configured(json.dumps(record).replace("depth", "dept"))


def test_play_and_eval_take_a_file_too(finished_run, tmp_path, capsys, refused, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("games.toml").write_text("json = true\nepisodes = 3\ndepth = 4\nmax_num_frames_per_episode = 20")
    for words in ["play", "--max-width", 2], ["eval", finished_run]:
        command(*words, "--config", "games.toml", "--episodes", 2)
        result = json.loads(capsys.readouterr().out)
        assert (result["episodes"], result["depth"], result["conditions"]["max_num_frames_per_episode"]) == (
            2,
            4,
            20,
        )
    assert "only `train` takes" in refused("play", "--config", finished_run)
    assert "there is no file nothing.toml" in refused("train", "--config", "nothing.toml")
