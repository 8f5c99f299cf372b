import dataclasses
import json
import re
import subprocess
import sys
from typing import get_args, get_type_hints

import pytest

from tests.test_integration_docs import DOCS
from tests.training.runs import command
from torchrl_stm.training import Settings, UsageError, parse_settings
from torchrl_stm.training.presets import ALIASES, PRESETS
from torchrl_stm.training.ranges import flag
from torchrl_stm.training.readers import parse_count, parse_duration
from torchrl_stm.training.store.folder import RunFolder


@pytest.mark.parametrize(
    "text", ["1e6", "1E6", "1_000_000", "1,000,000", "1000k", "1M", "0.1e7", " 1000000 "]
)
def test_counts_as_people_type_them(text):
    assert parse_settings(["--total-steps", text]).total_steps == 1_000_000


@pytest.mark.parametrize("text", ["1.5", "1,5", "1.000", "1m", "inf", "nan", "1e999", "", "1e-3", "..", "_"])
def test_doubtful_counts_are_refused(text):
    with pytest.raises(ValueError, match="not a whole number"):
        parse_count(text)


def test_a_large_seed_keeps_every_digit():
    assert parse_settings(["--seed", "9007199254740993"]).seed == 9007199254740993


@pytest.mark.parametrize(
    "text", ["5400", "5400s", "90m", "90 min", "1.5H", "1h30m", "01:30:00", "0.0625 days"]
)
def test_durations_as_people_type_them(text):
    assert parse_duration(text) == 5400


@pytest.mark.parametrize(
    "name",
    ["kungfumaster", "KUNG_FU_MASTER", "Kung Fu Master", "ale/KungFuMaster-v5", "KungFuMasterNoFrameskip-v4"],
)
def test_a_game_id_names_the_game_and_nothing_else(name):
    assert parse_settings(["--game", name]) == Settings(game="KungFuMaster")


def test_flags_override_the_preset_in_any_order():
    settings = parse_settings(["--beta", "10", "--no-anneal", "--preset", "paper", "--max-width", "None"])
    assert (settings.beta, settings.anneal, settings.max_width) == (10, False, None)
    assert settings == Settings.from_preset("paper", beta=10, anneal=False, max_width=None)


@pytest.mark.parametrize(
    "words", ["--learning_rate 5e-4 --layer_norm", "--learning-rate=5e-4 --no-layer-norm --layer-norm"]
)
def test_a_flag_that_repeats_the_default_presets_value_still_overrides_another_preset(words):
    settings = parse_settings([*words.split(), "--preset=ppo", "--no_progress"], held=True)
    assert settings == Settings.from_preset("ppo", learning_rate=5e-4, layer_norm=True, progress=False)


def test_every_preset_is_a_choice_of_the_flag_and_held_is_the_default():
    assert set(get_args(get_type_hints(Settings)["preset"])) == {*PRESETS, *ALIASES}
    assert Settings.from_preset("held") == parse_settings(["--preset", "held"]) == Settings.from_preset()
    with pytest.raises(UsageError, match="--preset must be one of"):
        Settings.from_preset("hold")


def test_the_paper_preset_has_the_papers_settings():
    expected = {
        **{"num_envs": 1, "rollout_steps": 128, "minibatch_size": 32, "epochs": 3, "learning_rate": 2.5e-4},
        **{"clip_epsilon": 0.1, "anneal": True, "gamma": 0.99, "gae_lambda": 0.95, "entropy_coeff": 0.01},
        **{"critic_coeff": 1, "max_grad_norm": 0.5, "leaf_score": "plain", "beta": 1, "critic": "root"},
        **{"max_width": 1024, "channels": 32, "hidden_size": 512, "repeat_action_probability": 0},
        **{"subtract_background": False, "terminal_reward": 0, "root_mix": 0},
    }
    assert expected.items() <= parse_settings(["--preset", "paper"]).saved().items()
    assert parse_settings(["--preset", "paper", "--depth", "0"]).num_envs == 256


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_depth_0_is_plain_softmax_unless_asked_otherwise(preset):
    settings = parse_settings(["--depth", "0", "--preset", preset])
    assert (settings.beta, settings.learn_beta, settings.probability_floor) == (1, False, 0)
    assert (settings.leaf_score, settings.root_mix) == ("plain", 0)
    assert parse_settings(["--depth", "0", "--preset", preset, "--beta", "10"]).beta == 10


def test_the_default_preset_stores_few_trees_where_they_are_large():
    assert [parse_settings(["--depth", depth]).batch_size for depth in "0238"] == [512, 512, 128, 128]
    assert parse_settings(["--depth", "8", "--num-envs", "1"]).batch_size == 32


def test_a_time_limit_lifts_only_the_default_step_limit():
    assert parse_settings(["--time-limit", "7d"]).total_steps is None
    assert parse_settings(["--time-limit", "7d", "--total-steps", "5k"]).total_steps == 5000


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("train --game Brekout", "Breakout"),
        ("train --depth -1", "--depth"),
        ("train --depth two", "--depth"),
        ("train --dept 2", "--depth"),
        ("train --total-steps 0", "--total-steps"),
        ("train --total-steps none", "--time-limit"),
        ("train --time-limit soon", "--time-limit"),
        ("train --gamma 1.5", "--gamma"),
        ("train --beta nan", "--beta"),
        ("train --learning-rate inf", "--learning-rate"),
        ("train --terminal-reward nan", "--terminal-reward"),
        ("train --root-mix 1", "--root-mix"),
        ("train --minibatch-size 50", "--minibatch-size"),
        ("train --prune best", "topk"),
        ("train --device gpu", "--device"),
        ("train --device cuda:99", "--device"),
        ("train --depth 2 --max-width 8", "--max-width 8"),
        ("train --depth 20 --max-width none", "--depth 20"),
        ("train --depth 8 --rollout-steps 1024e3", "--rollout-steps"),
        ("train --resume nowhere", "nowhere"),
        ("train --resume nowhere --overwrite", "--overwrite"),
        ("eval nowhere", "nowhere"),
        ("eval nowhere --episodes 0", "--episodes"),
        ("eval nowhere --video game.gif", "--video"),
        ("plot nowhere", "nowhere"),
        ("plot nowhere --out plot.docx", "--out"),
        ("doctor --game Brekout", "Breakout"),
        ("trian", "train"),
    ],
)
def test_a_bad_value_is_named_and_nothing_is_written(words, named, refused, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert named in refused(*words.split())
    assert not list(tmp_path.iterdir())


def test_a_bad_flag_is_refused_without_importing_torch():
    words = [sys.executable, "-X", "importtime", "-m", "torchrl_stm.training", "train", "--depth", "-1"]
    result = subprocess.run(words, capture_output=True, text=True, check=False)
    assert result.returncode == 2
    assert result.stderr.endswith("error: --depth must be at least 0 and at most 10000, got -1\n")
    imported = {line.split()[-1] for line in result.stderr.splitlines()}
    assert "tyro" in imported and not imported & {"torch", "numba"}


def test_every_setting_has_help(capsys):
    with pytest.raises(SystemExit):
        command("train", "--help")
    entries = re.split(r"^\W{1,2}(?=--\w)", capsys.readouterr().out, flags=re.MULTILINE)
    for field in dataclasses.fields(Settings):
        (entry,) = [entry for entry in entries if re.match(rf"{flag(field.name)}[ ,]", entry)]
        assert "." in entry.partition("(default")[0]


def test_the_manual_names_only_flags_that_exist(capsys):
    for name in ("train", "eval", "play", "plot", "report"):
        with pytest.raises(SystemExit):
            command(name, "--help")
    of_torchrun = {"--nproc-per-node"}
    known = set(re.findall(r"--\w[\w-]*", capsys.readouterr().out)) | of_torchrun
    for page in ("training", "presets", "play", "gymnasium-envs", "sweeps-and-tables"):
        named = set(re.findall(r"--\w[\w-]*", (DOCS / f"{page}.md").read_text()))
        assert named and named <= known, page


@pytest.fixture
def folder(tmp_path):
    folder = RunFolder(tmp_path)
    folder.create(Settings(depth=2, seed=7), hardware={}, task="Breakout", metrics=())
    return folder


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_resume_starts_from_the_saved_settings(folder, encoding):
    folder.settings.write_text(folder.settings.read_text(), encoding=encoding, newline="\r\n")
    settings = parse_settings(["--resume", str(folder.path), "--total-steps", "1e6"])
    assert settings == Settings(depth=2, seed=7, total_steps=10**6, resume=folder.path)


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        ({"depth": "2"}, "--depth"),
        ({"anneal": 1}, "--anneal"),
        ({"seed": None}, "--seed"),
        ({"x": 1}, "settings x"),
    ],
)
def test_an_edited_settings_file_is_checked(folder, edit, named):
    record = json.loads(folder.settings.read_text())
    folder.settings.write_text(json.dumps(record | {"settings": record["settings"] | edit}))
    with pytest.raises(UsageError, match=f"settings.json.*{named}"):
        folder.read_settings()
