import json
import math
import runpy
from pathlib import Path

import pytest
import torch
from matplotlib.image import imread
from tensordict import TensorDict
from torchrl.envs import TransformedEnv
from torchrl.objectives.value import GAE

from tests.training.runs import EVENTFUL, REPLAYED, SMALL, assert_same_run, command, newest, read_rows
from torchrl_stm import AtariEnv, TreeExpansionTransform, TreeValueLoss, TreeView
from torchrl_stm.training import (
    Advantages,
    AtariCritic,
    AtariNetwork,
    Lifecycle,
    Settings,
    load_agent,
    make_trainer,
    minibatches,
    open_run,
    parse_settings,
)
from torchrl_stm.training.atari.task import AtariTask
from torchrl_stm.training.learners.ppo import PPOLearner
from torchrl_stm.training.loop import batches
from torchrl_stm.training.loop.scores import ScoreKeeper
from torchrl_stm.training.store.folder import RunFolder

EXAMPLE = Path(__file__).parents[3] / "examples" / "ppo_atari_stm.py"


def test_a_run_leaves_its_settings_metrics_curve_and_weights(finished_run):
    record = json.loads((finished_run / "settings.json").read_text())
    assert record["settings"] == parse_settings(EVENTFUL).saved()
    assert record["versions"]["torch"].split("+")[0] == torch.__version__.split("+")[0]
    assert (record["hardware"]["backend"], record["hardware"]["ranks"]) == ("numba", 1)
    rows = read_rows(finished_run / "metrics.csv")
    assert [row["step"] for row in rows] == ["16", "32", "48", "64"]
    assert [float(row["learning_rate"]) / Settings().learning_rate for row in rows] == pytest.approx(
        [1, 0.75, 0.5, 0.25]
    )
    last = {name: float(value) for name, value in rows[-1].items()}
    assert 0 < last["entropy"] <= math.log(4) + 1e-6 and last["beta"] != 10 and last["gradient_variance"] > 0
    assert 1 <= last["tree_leaves"] <= 16 and last["tree_leaves"] <= last["tree_paths"] <= 64
    assert last["games"] == len(read_rows(finished_run / "games.csv")) > 0
    assert imread(finished_run / "learning_curve.png").std() > 0
    assert [path.name[-6:] for path in sorted((finished_run / "checkpoints").iterdir())] == [
        "032.pt",
        "064.pt",
    ]


@pytest.mark.parametrize(
    "flags",
    [
        EVENTFUL,
        REPLAYED,
        [*SMALL, "--preset", "paper", "--critic", "tree", "--variant", "exponentiated", "--gamma", "0.9"],
        [
            *SMALL,
            "--depth",
            "3",
            "--max-width",
            "16",
            "--prune-by",
            "reward",
            "--entropy-coeff",
            "0.1",
            "--epochs",
            "2",
        ],
        [*SMALL, "--depth", "0", "--critic-coeff", "0.5", "--precision", "bfloat16"],
    ],
)
def test_the_example_trains_the_same_weights_as_the_command(flags, tmp_path):
    flags = [*flags, "--total-steps", "32"]
    runpy.run_path(EXAMPLE)["main"](parse_settings([*flags, "--out", str(tmp_path / "example")], held=True))
    command("train", *flags, "--out", tmp_path / "command")
    assert_same_run(tmp_path / "example", tmp_path / "command")


@pytest.mark.parametrize("flags", [[], ["--root-mix", "0"]])
def test_the_example_ends_with_the_scores_that_eval_gives_its_policy(flags, tmp_path, capsys):
    flags = [*SMALL, *flags, "--total-steps", "16", "--game", "Skiing", "--out", str(tmp_path)]
    runpy.run_path(EXAMPLE)["main"](parse_settings(flags, held=True))
    last = capsys.readouterr().out.splitlines()[-1]
    command("eval", tmp_path, "--episodes", "4", "--json", "--device", "cpu")
    result = json.loads(capsys.readouterr().out)
    each = ", ".join(f"{score:g}" for score in result["scores"])
    assert (
        last == f"The final policy scores {result['mean']:.1f} in Skiing (games: {each})" and result["mean"]
    )


@pytest.mark.parametrize("by_trainer", [False, True])
def test_a_lifecycle_and_a_trainer_train_the_same_weights_as_the_command(by_trainer, tmp_path):
    flags = [*REPLAYED, "--total-steps", "32"]
    with open_run(parse_settings([*flags, "--out", str(tmp_path / "own")])) as run:
        parts = batches.Loop.assemble(run, PPOLearner)
        collector, actor, loss = parts.collector, parts.learner.actor, parts.learner.loss
        if by_trainer:
            make_trainer(collector, loss, run, actor=actor).train()
        else:
            advantages = Advantages(loss.critic_network, gamma=run.settings.gamma, lmbda=0.95)
            with Lifecycle(run, collector, actor, loss) as lifecycle:
                for batch in lifecycle.collect():
                    for steps in minibatches(lifecycle.measure(advantages(batch)), 8):
                        lifecycle.descend(loss, steps)
                    lifecycle.replay.extend(batch)
                    for _ in range(run.settings.replay_updates):
                        lifecycle.descend(
                            TreeValueLoss(loss.critic_network, lmbda=0.8), lifecycle.replay.sample()
                        )
    command("train", *flags, "--out", tmp_path / "command")
    assert_same_run(tmp_path / "own", tmp_path / "command")


@pytest.mark.parametrize(("first", "then"), [("held", "default"), ("default", "held")])
def test_held_is_another_name_for_the_default_preset(first, then, tmp_path):
    command("train", *SMALL, "--total-steps", "16", "--preset", first, "--out", tmp_path / "named")
    command("train", "--resume", tmp_path / "named", "--total-steps", "32", "--preset", then)
    command("train", *SMALL, "--total-steps", "32", "--out", tmp_path / "plain")
    assert_same_run(tmp_path / "named", tmp_path / "plain")


def test_a_trainers_clip_norm_can_be_changed(tmp_path):
    flags = [*EVENTFUL, "--total-steps", "16"]
    with open_run(parse_settings([*flags, "--out", str(tmp_path / "changed")])) as run:
        loop = batches.Loop.assemble(run, PPOLearner)
        trainer = make_trainer(loop.collector, loop.learner.loss, run)
        assert trainer.clip_norm == 0.5
        trainer.clip_norm = 1e-4
        trainer.train()
    command("train", *flags, "--max-grad-norm", "1e-4", "--out", tmp_path / "flag")
    torch.testing.assert_close(
        *(newest(tmp_path / name)["weights"] for name in ("changed", "flag")), rtol=0, atol=0
    )


def test_the_policy_does_not_move_without_a_learning_rate(tmp_path):
    command("train", *EVENTFUL, "--learning-rate", "0", "--out", tmp_path)
    assert max(abs(float(row["kl_approx"])) for row in read_rows(tmp_path / "metrics.csv")) < 1e-5


def test_logs_and_checkpoints_do_not_change_the_weights_but_the_seed_does(finished_run, tmp_path):
    quiet = ["--variance-samples", "0", "--log-every", "1e3", "--checkpoint-every", "1"]
    command("train", *EVENTFUL, *quiet, "--out", tmp_path / "quiet")
    command("train", *EVENTFUL, "--seed", "1", "--out", tmp_path / "other")
    expected = newest(finished_run)["weights"]
    torch.testing.assert_close(newest(tmp_path / "quiet")["weights"], expected, rtol=0, atol=0)
    learned = [
        (name, w) for name, w in newest(tmp_path / "other")["weights"].items() if w.is_floating_point()
    ]
    assert learned and not any(torch.equal(w, expected[name]) for name, w in learned)


def test_a_time_limit_stops_and_anneals_across_resumes(tmp_path, monkeypatch):
    clock = iter(range(0, 1000, 10))
    monkeypatch.setattr(batches, "monotonic", lambda: next(clock))
    command("train", *SMALL, "--total-steps", "none", "--time-limit", "20s", "--anneal", "--out", tmp_path)
    command("train", "--resume", tmp_path, "--time-limit", "40s")
    rows = read_rows(tmp_path / "metrics.csv")
    assert [row["seconds"] for row in rows] == ["10", "20", "30", "40"]
    assert [
        float(row["learning_rate"]) / Settings.from_preset().learning_rate for row in rows
    ] == pytest.approx([1, 0.5, 0.5, 0.25])


def test_a_run_is_replaced_only_on_request(run_copy, finished_run, refused):
    (run_copy / "notes.txt").write_text("mine")
    assert "--overwrite" in refused("train", *SMALL, "--out", run_copy)
    assert "--max-width" in refused("train", *SMALL, "--out", run_copy, "--overwrite", "--max-width", "1")
    with RunFolder(run_copy).locked():
        assert "another process" in refused("train", *SMALL, "--out", run_copy, "--overwrite")
    assert_same_run(run_copy, finished_run)

    command("train", *SMALL, "--total-steps", "16", "--out", run_copy, "--overwrite")
    assert newest(run_copy)["step"] == 16 and len(read_rows(run_copy / "metrics.csv")) == 1
    assert (run_copy / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["settings.json", "metrics.csv"])
def test_another_programs_files_are_never_replaced(name, tmp_path, refused):
    (tmp_path / name).write_text("{}")
    assert name in refused("train", *SMALL, "--out", tmp_path, "--overwrite")
    assert (tmp_path / name).read_text() == "{}"


def test_without_out_each_run_gets_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        command("train", *SMALL, "--depth", "1", "--total-steps", "1")
    assert sorted(p.name for p in Path("runs").iterdir()) == [
        "Breakout-depth1-seed0",
        "Breakout-depth1-seed0-2",
    ]


def test_scores_are_of_whole_games_across_lives_and_batches():
    outcomes = TensorDict(
        raw_reward=torch.tensor([[4.0, 7, 1, 2, 0, 5], [1, 1, 1, 1, 1, 1]])[..., None],
        lives=torch.tensor([[2, 1, 1, 0, 3, 3], [0, 0, 0, 0, 0, 0]]),
        terminated=torch.tensor([[0, 1, 0, 1, 0, 1], [0, 0, 0, 0, 0, 0]]).bool()[..., None],
        truncated=torch.tensor([[0, 0, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0]]).bool()[..., None],
        batch_size=[2, 6],
    )
    steps = TensorDict(next=outcomes, lives=torch.tensor([[2, 2, 1, 1, 3, 3], [0] * 6]), batch_size=[2, 6])
    keeper = ScoreKeeper(AtariTask(Settings(), torch.device("cpu")), 2)
    assert keeper.add(steps[:, :3]) == []
    assert keeper.add(steps[:, 3:]) == [(0, 0, 14), (1, 1, 5), (2, 0, 5)]
    assert keeper.unfinished.tolist() == [0, 1]


def test_advantages_equal_stock_gae_across_resets(finished_run):
    agent = load_agent(finished_run, device="cpu")
    with torch.no_grad():
        batch = agent.make_env(2).rollout(30, agent.actor, break_when_any_done=False)
    assert batch["next", "truncated"][:, :-1].any()
    critic = AtariCritic(agent.actor.leaf_net)
    expected = GAE(gamma=0.9, lmbda=0.8, value_network=critic, deactivate_vmap=True)(
        batch.exclude("tree").clone()
    )
    Advantages(critic, gamma=0.9, lmbda=0.8)(batch)
    for key in ("advantage", "value_target"):
        torch.testing.assert_close(batch[key], expected[key])


def test_the_tree_critic_takes_the_best_leaf(finished_run):
    agent = load_agent(finished_run, device="cpu")
    network, step = agent.actor.leaf_net, agent.make_env(2).reset()
    # Below the zero of padding, which must not win.
    torch.nn.init.constant_(network.value_head.bias, -5)
    for index, value in enumerate(AtariCritic(network, best_leaf=True)(step)["state_value"]):
        tree = TreeView(step["tree"][index])
        torch.testing.assert_close(
            value[0], (tree.rewards + 0.99**3 * network.value(tree.observations())[:, 0]).max()
        )


def test_the_tree_critic_gives_0_to_a_batch_of_ended_games():
    game = AtariEnv("Breakout", num_envs=1, frame_skip=24, episodic_life=True)
    ended = TransformedEnv(game, TreeExpansionTransform(1, store_next=True)).rollout(100)["next"][:, -1]
    critic = AtariCritic(AtariNetwork(4, channels=2, hidden_size=8), best_leaf=True)
    assert ended["terminated"].all() and critic(ended)["state_value"].tolist() == [[0]]


def test_the_tree_critic_trains_through_a_lost_life(tmp_path):
    flags = [
        "--depth",
        "1",
        "--critic",
        "tree",
        "--rollout-steps",
        "64",
        "--max-num-frames-per-episode",
        "999",
    ]
    command("train", *SMALL, *flags, "--out", tmp_path)
    assert newest(tmp_path)["step"] == 128
    assert math.isfinite(float(read_rows(tmp_path / "metrics.csv")[-1]["loss_critic"]))


def test_a_critic_guided_score_starts_as_the_value_and_does_not_train_its_head():
    network = AtariNetwork(3, critic_guided=True, channels=2, hidden_size=8)
    pixels = torch.randint(256, (5, 4, 84, 84), dtype=torch.uint8)
    scores = network(pixels)
    torch.testing.assert_close(scores, network.value(pixels).expand(5, 3))
    scores.sum().backward()
    assert network.value_head.weight.grad is None and network.policy_head.bias.grad.all()
