"""`train`, `eval`, `play` and `plot` with `--env`."""

import json
import subprocess
import sys

import gymnasium
import pytest
import torch

from tests.training.runs import assert_same, command, newest, read_rows
from torchrl_stm.models.gym.batch import GymBatch
from torchrl_stm.training import Settings, UsageError, load_agent, open_run, parse_settings
from torchrl_stm.training.gym import task
from torchrl_stm.training.loop import opening
from torchrl_stm.training.readers import parse_keywords

SMALL = "--hidden-size 8 --num-envs 2 --rollout-steps 7 --minibatch-size 7 --log-every 1 --no-progress"
ROLLING = "--depth 4 --hold 2 --max-width 3 --replay-ratio 1 --replay-size 20"
LEARNERS = {
    "rolling": ROLLING,
    "held": "--preset held --hold 2 --replay-size 20",
    "on-policy": "--preset on-policy --depth 2 --critic tree --epochs 1",
    "ppo": "--preset ppo --epochs 1 --variance-samples 2",
    "paper": "--preset paper --depth 1 --epochs 1 --no-anneal",
}
BRIEF = "--env-kwargs max_episode_steps=5"


def own(name):
    return f"tests.training.gym_envs:tests/{name}-v0"


@pytest.fixture(autouse=True)
def _quick(monkeypatch, tmp_path):
    monkeypatch.setattr(opening, "_close", lambda run: None)
    monkeypatch.setattr(task, "_STEPS_OF_RANDOM_PLAY", 8)
    monkeypatch.chdir(tmp_path)


def train(flags, steps, folder):
    command("train", *f"{flags} {SMALL} --total-steps {steps}".split(), "--out", folder)


def as_json(capsys, words):
    capsys.readouterr()
    command(*words.split(), "--json", "--no-progress")
    return json.loads(capsys.readouterr().out.splitlines()[-1])


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize(
    "env", [own("Board"), f"Pendulum-v1 {BRIEF}", "Hopper-v5 --env-kwargs max_episode_steps=9"]
)
def test_every_learner_learns_resumes_exactly_and_is_evaluated(env, learner, tmp_path, capsys):
    if env.startswith("Hopper"):
        pytest.importorskip("mujoco")
    flags = f"--env {env} {LEARNERS[learner]}"
    train(flags, 56, "whole")
    train(flags, 28, "cut")
    halfway = newest(tmp_path / "cut")["weights"]
    command("train", "--resume", "cut", "--total-steps", 56)
    whole, resumed = newest(tmp_path / "whole"), newest(tmp_path / "cut")
    for part in "weights", "optimizer", "recent_scores":
        assert_same(resumed[part], whole[part])
    assert whole["games"] >= 4
    for head in "policy_head", "value_head":
        assert not torch.equal(halfway[f"network.{head}.bias"], whole["weights"][f"network.{head}.bias"])
    first, again = (as_json(capsys, "eval whole --episodes 2") for _ in range(2))
    assert first == again and (first["game"], first["emulator"]) == (env.split()[0], "gymnasium")
    assert (first["simulator_steps_per_step"] > 0) == (learner != "ppo")
    assert as_json(capsys, "eval whole --episodes 1 --depth 0")["simulator_steps_per_step"] == 0


@pytest.mark.parametrize(
    ("sees", "takes"),
    [
        ("picture", "index"),
        ("frames", "choices"),
        ("matrix", "buttons"),
        ("nested", "matrix"),
        ("index", "nested"),
    ],
)
@pytest.mark.parametrize("learner", ["rolling", "ppo"])
def test_the_network_fits_the_spaces(sees, takes, learner, tmp_path):
    train(f"--env {own('Spaces')} --env-kwargs sees={sees} takes={takes} {LEARNERS[learner]}", 14, "run")
    agent = load_agent(tmp_path / "run")
    network = agent.guide or agent.actor.leaf_net
    has_convolutions = any(isinstance(part, torch.nn.Conv2d) for part in network.modules())
    assert has_convolutions == (sees in ("picture", "frames"))
    assert len(agent.play(2).scores) == 2


@pytest.mark.parametrize("place", ["info", "seen", "method"])
def test_a_mask_is_read_wherever_the_env_keeps_it(place, capsys):
    """The env fails on an illegal action. Its best cell is the last."""
    result = as_json(
        capsys, f"play --env {own('Board')} --env-kwargs mask_in={place} cells=2 --depth 4 --episodes 3"
    )
    assert len(result["scores"]) == 3 and min(result["scores"]) > 3


def test_only_the_starts_of_stretches_are_stored_even_if_a_batch_has_none(tmp_path):
    flags = f"--env Pendulum-v1 {SMALL} {ROLLING} --hold 4 --rollout-steps 1 --total-steps 18"
    command("train", *flags.split(), "--out", "run")
    (replay,) = newest(tmp_path / "run")["replay"]
    assert len(replay["steps"]["action"]) == 2 * 3


def test_a_batch_is_its_envs():
    batch, plain = GymBatch(lambda: gymnasium.make("Taxi-v4"), 2), gymnasium.make("Taxi-v4").unwrapped
    steps = batch.rollout(30, batch.rand_action, break_when_any_done=False).reshape(-1)
    for step in steps:
        state, action = int(step["observation"]), int(step["action"])
        ((_, reached, reward, terminated),) = plain.P[state][action]
        assert step["action_mask"].tolist() == plain.action_mask(state).astype(bool).tolist()
        assert [step["next", key].item() for key in ("observation", "reward", "terminated")] == [
            reached,
            reward,
            terminated,
        ]


def test_play_solves_what_random_play_does_not(capsys):
    assert as_json(capsys, "play --env Taxi-v4 --depth 24 --hold 1")["mean"] > 0
    pendulum = as_json(
        capsys, "play --env Pendulum-v1 --env-kwargs max_episode_steps=60 --depth 32 --max-width 16"
    )
    assert pendulum["mean"] > -400 and pendulum["candidates"]


def test_a_module_in_the_current_folder_is_found_by_the_command(tmp_path):
    (tmp_path / "my_envs.py").write_text(
        "import gymnasium\n"
        "gymnasium.register('Mine-v0', 'gymnasium.envs.classic_control:CartPoleEnv', max_episode_steps=7)"
    )
    words = ["train", "--env", "my_envs:Mine-v0", *f"{ROLLING} {SMALL} --total-steps 14".split()]
    script = "import sys; from torchrl_stm.training.cli import main; main(sys.argv[1:])"
    result = subprocess.run(
        [sys.executable, "-P", "-c", script, *words], capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stderr
    (folder,) = (tmp_path / "runs").iterdir()
    assert folder.name.startswith("my_envs-Mine-v0") and read_rows(folder / "games.csv")[0]["score"] == "7"
    command("plot", folder)  # without the module
    assert (tmp_path / "plot.png").exists()


def test_with_no_preset_an_env_gets_the_rolling_one_for_its_actions():
    discrete, continuous = (
        parse_settings(["--env", name], held=True) for name in ("Acrobot-v1", "Pendulum-v1")
    )
    assert discrete.rolls and continuous.rolls and (discrete.candidates, continuous.switch) == (None, 0)
    assert continuous == Settings.from_preset("rolling", env="Pendulum-v1")
    with pytest.raises(UsageError, match="only `torchrl-stm train` takes --env"):
        open_run(Settings.from_preset("ppo", env="Acrobot-v1"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--env Cartpole-v1", "Did you mean: `CartPole`"),
        ("--env Mine-v0", "give --env module:ID"),
        ("--env no_such_module:Mine-v0", "No module named 'no_such_module'"),
        ("--env ALE/Pong-v5", "give --game ALE/Pong-v5"),
        ("--env CartPole-v1 --env-kwargs mass=3", "with these --env-kwargs cannot be made"),
        ("--env CartPole-v1 --game Breakout", "--game is for Atari games"),
        ("--env CartPole-v1 --repeat-action-probability 0.25", "is for Atari games"),
        ("--env CartPole-v1 --device cuda", "--env runs on the CPU"),
        ("--env CartPole-v1 --candidates 3", "discrete, so leave out --candidates"),
        ("--env Pendulum-v1 --candidates none", "continuous, so it needs --candidates"),
        ("--env Pendulum-v1 --switch 0.5", "switch is for discrete actions"),
        ("--env-kwargs g=1", "needs --env"),
        ("--candidates 3", "needs --env"),
        (f"--env {own('Locking')}", "cannot be copied: cannot pickle '_thread.lock' object. The tree and"),
        (f"--env {own('Restarting')}", "as it is an EzPickle. The tree and the checkpoints copy an env by"),
        (f"--env {own('Spaces')} --env-kwargs sees=words", "no fixed size"),
        (f"--env {own('Spaces')} --env-kwargs takes=unbounded", "no bounds"),
        (f"--env {own('Spaces')} --env-kwargs takes=many", "2,048 combinations"),
        (f"--env {own('Spaces')} --env-kwargs takes=mixed", "TransformAction"),
    ],
)
@pytest.mark.parametrize("name", ["train", "play"])
def test_what_cannot_run_is_refused_before_anything_is_written(name, flags, message, refused, tmp_path):
    assert message in refused(name, *flags.split())
    assert not list(tmp_path.iterdir())


def test_a_run_keeps_its_env_and_refuses_ataris_flags(refused):
    train(f"--env CartPole-v1 {BRIEF} {ROLLING}", 14, "run")
    assert "--env-kwargs cannot change" in refused("train", "--resume", "run", "--env-kwargs")
    assert "--emulator is for Atari" in refused("eval", "run", "--emulator", "ale-py")
    assert "has no picture" in refused("eval", "run", "--video")


def test_keywords_are_read_as_people_type_them():
    words = ["a=false", "b=True", "c=1e-3", "d=8x8", "e=['SF','FG']", "f=(1, 2)", "g=None", "h = 3", 'i="4"']
    expected = {
        "a": False,
        "b": True,
        "c": 1e-3,
        "d": "8x8",
        "e": ["SF", "FG"],
        "f": [1, 2],
        "g": None,
        "h": 3,
        "i": "4",
    }
    assert parse_keywords(words) == parse_keywords([json.dumps(expected)]) == expected
    for bad in ["a"], ["a:1"], ["a="], ["a=1", "a=2"], ["a=1,b=2"], ["a=[1,"], ["{a: 1}"]:
        with pytest.raises(ValueError, match=r"NAME=VALUE|twice|cannot read"):
            parse_keywords(bad)


def test_a_truncated_episode_counts_as_a_life_and_is_called_truncated(capsys):
    flags = f"--env CartPole-v1 {BRIEF} {ROLLING} {SMALL} --total-steps 70 --out run --progress"
    command("train", *flags.split())
    assert "points_per_life=5.0" in capsys.readouterr().err
    command("eval", "run", "--episodes", "2", "--no-progress")
    text = capsys.readouterr().out
    assert "The env truncated 2 of them." in text and "Protocol" not in text
