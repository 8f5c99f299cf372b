"""`torchrl-stm train --preset rolling`."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from tests.training.runs import ROLLING, SMALL, assert_same, assert_same_run, command, newest, read_rows
from torchrl_stm import TreeView
from torchrl_stm.training import Settings, load_agent, parse_settings
from torchrl_stm.training.atari.ram_guide import RamGuide
from torchrl_stm.training.presets import FLAGS_OF_ONE_LEARNER


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rolling")
    command("train", *ROLLING, "--total-steps", "96", "--out", folder)
    return folder


def evaluated(capsys, *words):
    capsys.readouterr()
    command("eval", *words, "--episodes", "2", "--json", "--no-progress")
    said = capsys.readouterr()
    assert "warning" not in said.err
    return json.loads(said.out)


@pytest.mark.parametrize("stop", [16, 80])
def test_a_stopped_run_goes_on_to_the_same_end(stop, run, tmp_path):
    command("train", *ROLLING, "--total-steps", stop, "--out", tmp_path)
    assert len(newest(tmp_path)["replay"][0]["steps"]["ram"]) == min(stop, 48)
    command("train", "--resume", tmp_path, "--total-steps", "96")
    assert_same_run(tmp_path, run)
    assert_same(newest(tmp_path)["replay"], newest(run)["replay"])


def test_the_trees_of_an_agent_use_its_trained_guide(run):
    agent = load_agent(run)
    torch.testing.assert_close(agent.guide.scale, newest(run)["weights"]["network.scale"])
    tree = TreeView(agent.make_env(2).reset()["tree"])
    values = tree.evaluate(agent.guide.value)[..., 0]
    assert values[tree.mask].abs().min() > 0
    torch.testing.assert_close(tree.scores[tree.mask], values[tree.mask])

    agent.guide.policy_head.bias.data = torch.tensor([0.0, 50.0, 0.0])
    one_path = replace(agent, settings=replace(agent.settings, max_width=1, switch=0.0))
    assert (one_path.make_env(8).rollout(12, agent.actor)["action"] == 1).float().mean() > 0.8


def test_eval_plot_and_video_work(run, tmp_path, capsys):
    with_tree = evaluated(capsys, run, "--video", tmp_path / "game.mp4")
    assert with_tree["simulator_steps_per_step"] > 3 and (tmp_path / "game.mp4").stat().st_size > 1000
    assert evaluated(capsys, run, "--depth", "6")["hold"] == 3
    command("plot", run, "--out", tmp_path / "plot.png")
    assert (tmp_path / "plot.png").stat().st_size > 1000


def test_at_depth_0_the_policy_plays_alone(tmp_path, capsys):
    flags = ["--game", "Freeway", "--max-num-frames-per-episode", "600", "--repeat-action-probability", "0"]
    command("train", *ROLLING, *flags, "--total-steps", "16", "--out", tmp_path)
    checkpoint, scores = newest(tmp_path), []
    for favoured in torch.eye(3)[1:]:  # up, and down
        checkpoint["weights"]["network.policy_head.bias"] = 50 * favoured
        torch.save(checkpoint, tmp_path / "changed.pt")
        result = evaluated(capsys, tmp_path / "changed.pt", "--depth", "0")
        assert result["simulator_steps_per_step"] == 0
        scores.append(result["mean"])
    assert scores[0] > 0 == scores[1]


def test_it_learns_to_cross_the_road(tmp_path, capsys):
    flags = ["--game", "Freeway", "--max-num-frames-per-episode", "2000", "--hidden-size", "32"]
    sizes = ["--num-envs", "4", "--max-width", "16", "--depth", "64", "--total-steps", "2048"]
    command("train", "--preset", "rolling", *flags, *sizes, "--no-progress", "--out", tmp_path)
    # Random play never gets across.
    assert evaluated(capsys, tmp_path, "--depth", "0", "--greedy")["mean"] >= 3


def test_a_lost_life_costs_the_value_one_unit(tmp_path):
    flags = ["--game", "Breakout", "--max-num-frames-per-episode", "2000", "--depth", "3", "--n-steps", "1"]
    command("train", *ROLLING, *flags, "--max-width", "1", "--rollout-steps", "128", "--out", tmp_path)
    ahead = newest(tmp_path)["replay"][0]["steps"]["ahead"]
    lost = ahead["discount"] == 0
    assert lost.any() and (ahead["reward"][lost] == -1).all() and (ahead["reward"][~lost] >= 0).all()
    assert newest(tmp_path)["weights"]["network.scale"] == ahead["reward"].square().mean().sqrt()


@pytest.mark.parametrize(
    ("flags", "idle", "trained"),
    [(["--explore", "1"], "policy", "value"), (["--critic-coeff", "0"], "value", "policy")],
)
def test_either_head_can_be_left_out(flags, idle, trained, tmp_path):
    command("train", *ROLLING, *flags, "--out", tmp_path)
    weights = newest(tmp_path)["weights"]
    assert (
        not weights[f"network.{idle}_head.weight"].any() and weights[f"network.{trained}_head.weight"].any()
    )
    last = read_rows(tmp_path / "metrics.csv")[-1]
    assert [bool(last["loss_behaviour"]), bool(last["loss_value"])] == [idle == "value", idle == "policy"]


@pytest.mark.parametrize(
    "change",
    [
        *(
            "--weigh score",
            "--beta 9",
            "--novelty 3",
            "--switch 0.9",
            "--persist 0",
            "--budget 1",
            "--explore 0.9",
        ),
        *("--n-steps 2", "--gamma 0.5", "--critic-coeff 9", "--anneal", "--max-grad-norm 0.01"),
        *("--no-layer-norm", "--no-subtract-background", "--precision bfloat16", "--reward-clipping"),
    ],
)
def test_a_flag_changes_what_is_learned(change, run, tmp_path):
    command("train", *ROLLING, "--total-steps", "96", *change.split(), "--out", tmp_path)
    assert not torch.equal(
        *(newest(path)["weights"]["network.policy_head.weight"] for path in (run, tmp_path))
    )


def test_a_new_scale_keeps_the_values():
    guide, ram = RamGuide(3, hidden_size=8, layer_norm=True, bfloat16=False), torch.randint(256, (5, 128))
    torch.nn.init.normal_(guide.value_head.weight), torch.nn.init.ones_(guide.value_head.bias)
    before = guide.value(ram)
    guide.rescale(torch.tensor(40.0))
    torch.testing.assert_close(guide.value(ram), before)
    torch.testing.assert_close(guide.scaled_value(ram), before / 40)


def test_sticky_actions_change_the_preset_but_not_given_flags():
    plain = parse_settings(["--preset", "rolling"])
    sticky = parse_settings(["--preset", "rolling", "--repeat-action-probability", "0.25", "--budget", "2"])
    assert sticky.depth < plain.depth and sticky.budget == 2
    assert not Settings.from_preset().rolls and plain.rolls


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([*ROLLING, "--epochs", "2"], "--epochs is for ppo runs"),
        ([*SMALL, "--novelty", "2"], "--novelty is for rolling runs"),
        ([*ROLLING, "--depth", "0"], "--depth above 0"),
        ([*ROLLING, "--depth", "10"], "--depth 10 must be a positive multiple of --hold 3"),
        ([*ROLLING, "--replay-ratio", "0"], "--replay-ratio above 0"),
        ([*ROLLING, "--explore", "1", "--critic-coeff", "0"], "nothing would learn"),
        ([*ROLLING, "--max-width", "none"], "needs a --max-width"),
    ],
)
def test_what_cannot_work_is_refused_before_a_folder_is_made(flags, words, tmp_path, refused):
    assert words in refused("train", *flags, "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_flags_of_one_learner_are_settings():
    assert {name for names in FLAGS_OF_ONE_LEARNER.values() for name in names} < Settings().saved().keys()


def test_the_ppo_example_refuses_the_preset(tmp_path):
    example = Path(__file__).parents[3] / "examples" / "ppo_atari_stm.py"
    words = [sys.executable, example, "--preset", "rolling", "--out", tmp_path / "run"]
    result = subprocess.run(words, capture_output=True, text=True, check=False)
    assert result.returncode == 2 and "does not learn by PPO" in result.stderr
    assert not (tmp_path / "run").exists()
