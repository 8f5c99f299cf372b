import shutil

import pytest
import torch

from tests.training.runs import REPLAYED, SMALL, assert_same_run, command, newest, read_rows
from torchrl_stm.training import Settings, load_agent, parse_settings
from torchrl_stm.training.learners import replay
from torchrl_stm.training.learners.ppo import PPOLearner
from torchrl_stm.training.store.folder import RunFolder


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replayed")
    command("train", *REPLAYED, "--total-steps", "112", "--out", folder)
    return folder


@pytest.mark.parametrize("stop", [32, 80])
@pytest.mark.parametrize("trees_fit", [True, False])
def test_a_resumed_run_ends_with_the_same_weights(whole, stop, trees_fit, tmp_path, monkeypatch):
    if not trees_fit:
        monkeypatch.setattr(replay, "CHECKPOINT_TREE_BYTES", 0)
    command("train", *REPLAYED, "--total-steps", stop, "--out", tmp_path)
    assert (newest(tmp_path)["replay"][0]["buffer"] is not None) == trees_fit
    command("train", "--resume", tmp_path, "--total-steps", "112")
    assert_same_run(tmp_path, whole)


def test_replayed_sequences_are_consecutive_steps_of_one_env(tmp_path, monkeypatch):
    descend, checked = PPOLearner.descend, []

    def check(learner, loss, steps, *options):
        if "advantage" not in steps:
            frames, goes_on = steps["tree", "frames"], ~steps["next", "done"][:, :-1, 0]
            checked.append(torch.equal(frames[:, :-1, 1:4][goes_on], frames[:, 1:, :3][goes_on]))
        return descend(learner, loss, steps, *options)

    monkeypatch.setattr(PPOLearner, "descend", check)
    command(
        "train", *REPLAYED, "--total-steps", "112", "--max-num-frames-per-episode", "999", "--out", tmp_path
    )
    assert checked == [True] * 7 * 2


def test_the_policy_gradient_trains_the_root_logits_and_replay_the_critic(whole, tmp_path):
    command("train", *REPLAYED, "--learning-rate", "0", "--total-steps", "16", "--out", tmp_path / "first")
    command("train", *REPLAYED, "--epochs", "0", "--out", tmp_path / "critic")
    first, critic, both = (newest(run)["weights"] for run in (tmp_path / "first", tmp_path / "critic", whole))
    moved = [
        [not torch.equal(run[key], first[key]) for run in (critic, both)]
        for key in ("network.value_head.weight", "network.policy_head.weight")
    ]
    assert moved == [[True, True], [False, True]]
    assert abs(float(read_rows(tmp_path / "first" / "metrics.csv")[0]["kl_approx"])) < 1e-6
    assert float(read_rows(whole / "metrics.csv")[-1]["loss_critic"]) > 0


@pytest.mark.parametrize(
    "flags",
    [
        "--root-mix 0",
        "--learn-beta --probability-floor 0.01 --variant exponentiated",
        "--leaf-score plain --critic tree --critic-coeff 1 --prune-by network --precision bfloat16",
        "--replay-ratio 0 --critic-coeff 1",
    ],
)
def test_other_flags_work_with_the_default_preset(flags, tmp_path):
    command("train", *SMALL, *flags.split(), "--total-steps", "16", "--out", tmp_path)
    agent = load_agent(tmp_path, device="cpu")
    assert agent.step == 16 and agent.settings.hold > 1
    assert agent.make_env().rollout(2, agent.actor)["logits"].isfinite().all()


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--replay-ratio 0", "--critic-coeff 1"),
        ("--epochs 0 --replay-ratio 0", "nothing would learn"),
        ("--depth 4 --hold 2 --prune-by network", "--prune-by reward"),
        ("--depth 0 --leaf-score value", "--depth above 0"),
        ("--hold 0", "must be at least 1"),
    ],
)
def test_settings_that_cannot_learn_or_resume_are_refused(flags, advice, refused):
    assert advice in refused("train", *flags.split())


def test_depth_and_hold_decide_where_the_other_flags_start():
    def parsed(flags):
        return parse_settings(flags.split(), held=True)

    default = parsed("")
    assert default == Settings.from_preset() and default.depth == default.hold > 1 and default.replay_ratio
    assert parsed("--hold 3") == Settings.from_preset(depth=3, hold=3)
    assert (parsed("--depth 8 --hold 4").depth, parsed("--depth 8 --hold 4").replay_ratio) == (
        8,
        default.replay_ratio,
    )
    assert parsed("--depth 2") == Settings(depth=2)
    assert (parsed(f"--depth {default.depth}").hold, parsed("--preset paper --hold 2").depth) == (1, 3)
    assert parsed("--preset on-policy") == Settings(preset="on-policy")
    assert (parsed("--preset ppo").depth, parsed("--preset ppo").beta) == (0, 1)
    # A program that knows nothing of `hold` would branch at every one of the default's steps.
    assert parse_settings([]) == Settings()


def test_evaluation_can_change_the_hold(whole, tmp_path, capsys):
    run = shutil.copytree(whole, tmp_path / "run")
    assert RunFolder(run).read_settings().hold == 2
    for flags, hold in ([], 2), (["--depth", "2"], 1), (["--hold", "3"], 3):
        command("eval", run, "--episodes", "1", "--json", "--no-progress", *flags)
        assert f'"hold": {hold},' in capsys.readouterr().out


def test_the_progress_bar_shows_points_before_any_game_ends(tmp_path, capsys):
    command("train", *REPLAYED, "--total-steps", "16", "--progress", "--out", tmp_path)
    assert "score=-, points_per_1k=-" in capsys.readouterr().err
