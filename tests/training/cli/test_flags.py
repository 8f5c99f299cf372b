"""Each flag takes effect or says that it has none. Flags work in pairs and at the ends of their ranges."""

import itertools
import json
import math
import random
from pathlib import Path

import pytest
import torch

from tests.training.runs import command, newest, read_rows
from torchrl_stm.training import Settings, UsageError, load_agent, parse_settings, train
from torchrl_stm.training.learners import replay, rolling
from torchrl_stm.training.loop import limits, opening
from torchrl_stm.training.loop.batches import Loop
from torchrl_stm.training.presets import FLAGS_OF_ONE_LEARNER
from torchrl_stm.training.ranges import flag
from torchrl_stm.training.settings import CHANGEABLE_ON_RESUME
from torchrl_stm.tree.entry import limits as tree_limits

# Steps are so long that each batch or two loses a life.
QUICK = (
    "--hidden-size 8 --device cpu --no-progress --frame-skip 24 --noop-max 4 --no-subtract-background "
    "--num-envs 2 --rollout-steps 6 --minibatch-size 6 --total-steps 24 --log-every 1"
)
ON_AN_ENV = "--hidden-size 8 --no-progress --num-envs 2 --rollout-steps 6 --total-steps 24"
PPO = f"{QUICK} --channels 2 --epochs 1 --variance-samples 0"
ROLLING = f"{QUICK} --preset rolling --depth 4 --hold 2 --max-width 3 --replay-ratio 1"


@pytest.fixture(autouse=True)
def _no_picture(monkeypatch):
    monkeypatch.setattr(opening, "_close", lambda run: None)


def covering_rows(start, choices):
    """Few sets of flags that are accepted, with every pair of choices that can be."""
    draw, useful, covered = random.Random(0), [], set()

    def is_accepted(row):
        try:
            Settings.from_preset(**start | {name: value for part in row for name, value in part})
        except UsageError:
            return False
        return True

    factors = [[tuple(part.items()) for part in factor] for factor in choices]
    rows = filter(is_accepted, ([draw.choice(factor) for factor in factors] for _ in range(400)))
    pairs = [set(itertools.combinations(enumerate(row), 2)) for row in rows]
    while new := max((each - covered for each in pairs), key=len):
        row = next(each for each in pairs if new <= each)
        useful.append(start | {name: value for pair in row for _, part in pair for name, value in part})
        covered |= new
    return useful


def each(**values):
    return [[{name: value} for value in options] for name, options in values.items()]


COMMON = {
    "hidden_size": 8,
    "frame_skip": 24,
    "noop_max": 4,
    "log_every": 1,
    "progress": False,
    "device": "cpu",
}
OF_BOTH = [
    [{"num_envs": envs, "rollout_steps": steps} for envs, steps in ((1, 8), (2, 1), (2, 4))],
    *each(anneal=(False, True), episodic_life=(True, False), layer_norm=(False, True), gamma=(0.5, 1.0)),
    *each(precision=("float32", "bfloat16"), repeat_action_probability=(0.0, 0.5), replay_size=(1, 64)),
    *each(terminal_reward=(0.0, -1e6), reward_clipping=(True, False), max_num_frames_per_episode=(400, 9999)),
]
PAIRS = covering_rows(
    COMMON | {"channels": 2, "minibatch_size": 2, "subtract_background": False},
    [
        [{"depth": depth, "hold": hold} for depth, hold in ((0, 1), (2, 2), (2, 1), (3, 2))],
        *each(leaf_score=("value", "critic", "plain"), critic=("root", "tree"), max_width=(None, 16)),
        *each(prune=("topk", "sample", "unbiased"), prune_by=("network", "reward"), epochs=(0, 1)),
        *each(variant=("cumulative", "exponentiated"), learn_beta=(False, True), root_mix=(0.0, 0.5)),
        *each(probability_floor=(0.0, 0.1), replay_ratio=(0.0, 1.0), critic_coeff=(0.0, 1.0)),
        *each(entropy_coeff=(0.0, 0.1), variance_samples=(0, 2)),
        *OF_BOTH,
    ],
) + covering_rows(
    COMMON | {"preset": "rolling", "minibatch_size": 4, "replay_ratio": 1.0, "subtract_background": False},
    [
        [{"depth": depth, "hold": hold} for depth, hold in ((1, 1), (4, 2), (3, 3))],
        *each(max_width=(1, 6), weigh=("score", "rank"), novelty=(0.0, 1.0), switch=(0.0, 1.0)),
        *each(
            persist=(0.0, 0.9),
            budget=(1.0, 9.0),
            explore=(0.0, 1.0),
            critic_coeff=(0.0, 1.0),
            n_steps=(1, 99),
        ),
        *OF_BOTH,
    ],
)


@pytest.mark.parametrize("row", range(len(PAIRS)))
def test_every_pair_of_settings_trains_through_lost_lives_and_resumes(row, tmp_path, monkeypatch):
    count_scores, lost = Loop.count_scores, []

    def counting(loop, batch):
        lost.append(int((batch["next", "lives"] < batch["lives"]).sum()))
        count_scores(loop, batch)

    monkeypatch.setattr(Loop, "count_scores", counting)
    settings = Settings.from_preset(**PAIRS[row], total_steps=16, out=str(tmp_path))
    train(settings)
    command("train", "--resume", tmp_path, "--total-steps", 17)
    assert sum(lost) and newest(tmp_path)["step"] == 16 + settings.batch_size
    for metrics in read_rows(tmp_path / "metrics.csv"):
        losses = [float(value) for name, value in metrics.items() if name.startswith("loss") and value]
        assert losses and all(map(math.isfinite, losses))
    agent = load_agent(tmp_path, device="cpu")
    assert not agent.make_env().rollout(2, agent.actor)["logits"].isnan().any()


CHANGES = {
    f"{PPO} --preset on-policy --depth 3 --max-width 16": "--prune sample, --prune-by reward, --max-width 32",
    f"{PPO} --depth 2 --hold 1 --critic-coeff 1 --replay-ratio 4": (
        "--game Pong, --seed 1, --depth 1, --hold 2, --variant exponentiated, --leaf-score plain, --beta 3, "
        "--learn-beta, --probability-floor 0.1, --root-mix 0.2, --critic tree, --num-envs 1, "
        "--rollout-steps 3, --minibatch-size 4, "
        "--epochs 2, --learning-rate 0.01, --clip-epsilon 1e-9, --anneal, --gamma 0.5, "
        "--gae-lambda 0.5, --entropy-coeff 1, --critic-coeff 2, --replay-ratio 0.1, --replay-size 1, "
        "--tree-lambda 0.1, --max-grad-norm 1e-3, --channels 3, --hidden-size 9, --no-layer-norm, "
        "--subtract-background, --precision bfloat16, --frame-skip 20, --noop-max 9, --no-use-fire-reset, "
        "--no-episodic-life, --terminal-reward -2, --repeat-action-probability 0.5, --full-action-space, "
        "--max-num-frames-per-episode 50"
    ),
    # Gopher pays more than one point at a time.
    f"{ROLLING} --game Gopher --frame-skip 60 --total-steps 48 --max-width 6 --depth 8": (
        "--depth 6, --hold 4, --max-width 5, --beta 9, --weigh score, --novelty 9, --switch 1, --persist 0, "
        "--explore 1, --n-steps 1, --minibatch-size 4, --learning-rate 0.01, --anneal, --gamma 0.5, "
        "--critic-coeff 1, --replay-ratio 2, --replay-size 1, --max-grad-norm 1e-3, --hidden-size 9, "
        "--no-layer-norm, --subtract-background, --precision bfloat16, --reward-clipping, --seed 1"
    ),
    f"{ROLLING} --repeat-action-probability 0.5 --budget 1": (
        "--budget 9, --terminal-reward 5, --no-episodic-life"
    ),
    f"{ON_AN_ENV} --env Pendulum-v1 --depth 4 --hold 2 --max-width 3 --replay-ratio 1": (
        "--env MountainCarContinuous-v0, --env-kwargs g=3, --candidates 2, --explore 0.9"
    ),
}


def weights_of(flags, folder):
    command("train", *flags.split(), "--out", folder, "--overwrite")
    weights = newest(folder)["weights"].values()
    return torch.cat([weight.flatten() for weight in weights]).tolist()


@pytest.mark.parametrize("start", CHANGES, ids=["pruning", "ppo", "rolling", "sticky", "env"])
def test_each_flag_changes_the_weights(start, tmp_path, capsys):
    usual = weights_of(start, tmp_path)
    assert weights_of(start, tmp_path) == usual
    assert [
        flags for flags in CHANGES[start].split(", ") if weights_of(f"{start} {flags}", tmp_path) == usual
    ] == []
    assert "has no effect" not in capsys.readouterr().err


def test_that_covers_every_flag_that_could():
    tried = {
        flags.split()[0].replace("--no-", "--") for line in CHANGES.values() for flags in line.split(", ")
    }
    expected = {flag(name) for name in Settings().saved() if name not in (*CHANGEABLE_ON_RESUME, "preset")}
    assert expected <= tried and set(map(flag, FLAGS_OF_ONE_LEARNER["rolling"])) <= tried


@pytest.mark.parametrize(
    ("start", "idle"),
    [
        (f"{PPO} --depth 0", "--hold 2 --max-width 9 --prune sample --variant exponentiated --critic tree"),
        (f"{PPO} --depth 1", "--replay-size 1 --tree-lambda 0.1 --prune unbiased --prune-by reward"),
        (f"{PPO} --depth 2 --max-width none", "--prune sample"),
        (
            f"{PPO} --hold 2 --epochs 0",
            "--clip-epsilon 0.5 --gae-lambda 0 --entropy-coeff 1 --critic-coeff 1",
        ),
        (f"{PPO} --hold 2 --root-mix 0", "--clip-epsilon 0.5 --gae-lambda 0 --entropy-coeff 1 --max-width 4"),
        (f"{ROLLING} --critic-coeff 0", "--n-steps 1"),
    ],
)
def test_a_flag_that_has_no_effect_says_so(start, idle, tmp_path, capsys):
    usual = weights_of(start, tmp_path)
    capsys.readouterr()
    assert weights_of(f"{start} {idle}", tmp_path) == pytest.approx(usual, abs=1e-6)
    said = capsys.readouterr().err
    assert [word for word in idle.split()[::2] if f"warning: {word} has no effect, because" not in said] == []


def test_the_flags_of_eval_and_play_take_effect_or_say_so(tmp_path, capsys):
    def run(*words):
        capsys.readouterr()
        command(*words, "--episodes", 1, "--json", "--no-progress")
        said = capsys.readouterr()
        return json.loads(said.out)["simulator_steps_per_step"], said.err

    flags = f"{PPO} --depth 3 --max-width 16 --frame-skip 4 --max-num-frames-per-episode 12 --total-steps 1"
    command("train", *flags.split(), "--game", "Breakout", "--out", tmp_path)
    assert run("eval", tmp_path, "--max-width", "none")[0] > run("eval", tmp_path)[0]
    assert "--max-width has no effect" in run("eval", tmp_path, "--depth", 0, "--max-width", 9)[1]
    assert "--hold 5 is cut short by --depth 3" in run("eval", tmp_path, "--hold", 5)[1]
    short = "play --depth 4 --max-width 2 --max-num-frames-per-episode 12"
    assert "--weigh has no effect" in run(*f"{short} --beta 0 --weigh score".split())[1]
    parse_settings(["--overwrite"])
    assert "--overwrite has no effect" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags",
    [
        *(f"{PPO} --{name} 1e9" for name in ("replay-size", "channels", "hold", "noop-max", "frame-skip")),
        *(f"{PPO} --{name} 1e30" for name in ("beta", "entropy-coeff", "critic-coeff")),
        *(f"{ROLLING} --{name} 1e9" for name in ("replay-size", "minibatch-size", "max-width")),
        *(f"{ROLLING} --{name} 1e5" for name in ("hidden-size", "num-envs")),
        f"{PPO} --hidden-size 1e7",
        f"{PPO} --gamma 1 --depth 1e9",
    ],
    ids=lambda flags: " ".join([*flags.split()[-2:], "rolling" * ("rolling" in flags)]),
)
def test_a_value_that_cannot_run_is_refused_by_name(flags, refused, monkeypatch, tmp_path):
    for module in limits, tree_limits:
        monkeypatch.setattr(module, "get_total_memory", lambda device: 8 * 2**30)
    assert flags.split()[-2] in refused("train", *flags.split(), "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_weights_that_overflow_stop_the_run_with_advice(refused, tmp_path):
    flags = f"{PPO} --hold 2 --learning-rate 1e300".split()
    assert "--learning-rate" in refused("train", *flags, "--out", tmp_path, code=1)


@pytest.mark.parametrize("flags", [f"{PPO} --hold 2", ROLLING], ids=["ppo", "rolling"])
def test_a_checkpoint_holds_only_the_steps_that_were_stored(flags, tmp_path):
    sizes = []
    for capacity in 100, 10**6:
        command("train", *flags.split(), "--replay-size", capacity, "--out", tmp_path, "--overwrite")
        sizes.append(max(path.stat().st_size for path in tmp_path.rglob("*.pt")))
    assert abs(sizes[1] - sizes[0]) < 1000
    saved, counted = newest(tmp_path)["replay"][0], rolling._STEP_BYTES + 2 * 128  # two RAMs
    if "buffer" in saved:
        saved, counted = saved["buffer"], replay.STEP_BYTES
    assert sum(part.nbytes for part in torch.utils._pytree.tree_leaves(saved["steps"])) == 24 * counted


def test_folders_may_be_given_as_text():
    assert Settings(out="~/runs", resume="dir") == Settings(out=Path.home() / "runs", resume=Path("dir"))
    with pytest.raises(UsageError, match="--out: the path is empty"):
        Settings(out="")
