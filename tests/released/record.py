"""Stores what a release offers and writes, for the tests beside this file.

    cp tests/released/*.py <a checkout of the release>/tests/released
    cd <that checkout> && python -m tests.released.record <this directory>/<its commit>

Run it once for each release. A recorded folder is never written again. An older folder lacks what its
release did not offer.
"""

import contextlib
import importlib
import inspect
import io
import json
import lzma
import pickle
import pkgutil
import re
import shutil
import sys
import tempfile
import zlib
from pathlib import Path

import gymnasium
import torch
from ale_py import roms
from tensordict import TensorDict
from torchrl.data import Binary, LazyTensorStorage, TensorDictReplayBuffer
from torchrl.envs import (
    Compose,
    GymEnv,
    GymWrapper,
    RewardClipping,
    StepCounter,
    TransformedEnv,
    default_info_dict_reader,
)

import torchrl_stm
from tests.released import public_classes
from torchrl_stm import (
    AtariEnv,
    CompactTrees,
    RollingTreeTransform,
    SoftTreeMaxActor,
    TabularEnv,
    TreeExpansionTransform,
    TreeView,
)
from torchrl_stm.training import AtariNetwork, AtariPolicy, load_agent
from torchrl_stm.training.cli import main

PACKAGES = "torchrl_stm", "torchrl_stm.theory", "torchrl_stm.training"
COMMANDS = "train", "eval", "plot", "doctor"
RUN = (
    "--channels 2 --hidden-size 8 --precision float32 --num-envs 2 --rollout-steps 8 --minibatch-size 8 "
    "--max-num-frames-per-episode 300 --total-steps 192 --log-every 16 --variance-samples 2 --no-progress"
)
ROLLING = (
    "--hidden-size 8 --num-envs 2 --rollout-steps 8 --minibatch-size 8 --depth 9 --hold 3 --max-width 4 "
    "--replay-size 40 --replay-ratio 2 --total-steps 192 --log-every 16 --no-progress"
)
RUNS = {
    "run": RUN,
    "rolling_run": f"--preset rolling --game Skiing --max-num-frames-per-episode 100 --n-steps 4 {ROLLING}",
    "mujoco_run": f"--env Hopper-v5 --env-kwargs max_episode_steps=9 {ROLLING}",
}


def atari():
    network = AtariNetwork(4, channels=2, hidden_size=8, critic_guided=True)
    tree = TreeExpansionTransform(3, max_width=16, prune="sample")
    actor = SoftTreeMaxActor(network, beta=20.0, learn_beta=True, root_mix=0.3, learn_root_mix=True)
    return TransformedEnv(AtariEnv("Breakout", num_envs=2, repeat_action_probability=0.25), tree), actor


def gym():
    env = TransformedEnv(GymEnv("CartPole-v1", categorical_action_encoding=True), StepCounter())
    env.append_transform(TreeExpansionTransform(4, max_width=8, prune="unbiased"))
    return env, SoftTreeMaxActor(torch.nn.Linear(4, 1), variant="exponentiated", beta=3.0)


def held():
    network = AtariNetwork(4, channels=2, hidden_size=8, value_only=True)
    actor = SoftTreeMaxActor(network, beta=20.0, root_mix=0.5, root_net=AtariPolicy(network))
    return TransformedEnv(AtariEnv("Breakout", num_envs=2), TreeExpansionTransform(12, hold=12)), actor


def taxi():
    env = GymEnv("Taxi-v4", categorical_action_encoding=True)
    return env.set_info_dict_reader(default_info_dict_reader(["action_mask"], spec=[Binary(6)]))


def masked():
    env = TransformedEnv(taxi(), TreeExpansionTransform(4, hold=4))
    return env, SoftTreeMaxActor(torch.nn.Embedding(500, 1))


def breakout(*transforms, **options):
    return TransformedEnv(AtariEnv("Breakout", num_envs=2, **options), Compose(*transforms))


def checksum(observations):
    """A score that every processor computes alike."""
    flat = observations.reshape(len(observations), -1).double()
    return (flat * (1 + torch.arange(flat.shape[1]) % 7)).sum(1) % 101 / 101


class Checksum(torch.nn.Module):
    forward = staticmethod(checksum)


def create_rolling_agent():
    tree = RollingTreeTransform(
        12, hold=3, max_width=6, novelty=0.5, switch=0.1, persist=0.5, weigh="rank", scorer=Checksum()
    )
    env = breakout(tree, obs_type="ram", repeat_action_probability=0.1)
    return env, SoftTreeMaxActor(Checksum(), variant="exponentiated", beta=5.0)


def create_wrapped_env():
    env = gymnasium.wrappers.NormalizeObservation(gymnasium.make("CartPole-v1", max_episode_steps=14))
    env = gymnasium.wrappers.NormalizeReward(gymnasium.wrappers.StickyAction(env, 0.2))
    return GymWrapper(env, categorical_action_encoding=True)


def create_wrapped_agent():
    tree = TreeExpansionTransform(6, hold=2, max_width=4, prune="sample")
    return create_wrapped_env().append_transform(tree), SoftTreeMaxActor(torch.nn.Linear(4, 1))


def create_rolling_wrapped_agent():
    network = torch.nn.Linear(4, 1)
    tree = RollingTreeTransform(8, hold=2, max_width=4, scorer=network)
    return create_wrapped_env().append_transform(tree), SoftTreeMaxActor(network)


GREEDY_AGENTS = {
    "rolling": create_rolling_agent,
    "wrapped": create_wrapped_agent,
    "rolling_wrapped": create_rolling_wrapped_agent,
}


@torch.no_grad()
def play_greedily(env, actor, step, step_count=20):
    """The logits and rewards along the best actions, which let a rolling tree reuse its nodes."""
    logits, rewards = [], []
    for _ in range(step_count):
        logits.append(actor(step)["logits"])
        transition, step = env.step_and_maybe_reset(step.set("action", logits[-1].argmax(-1)))
        rewards.append(transition["next", "reward"])
    return {"logits": torch.stack(logits), "rewards": torch.stack(rewards)}, step


def record_greedy_agent(create_agent):
    torch.manual_seed(0)
    env, actor = create_agent()
    env.set_seed(1)
    _, step = play_greedily(env, actor, env.reset(), 7)  # This ends between two branch points.
    return {
        "states": pickle.dumps([module.state_dict() for module in (env.base_env, env, actor)]),
        "whole": pickle.dumps((env, actor, step)),
        "expected": play_greedily(env, actor, step)[0],
    }


def create_warm_reset_env():
    """KungFuMaster's reset depends on the earlier games."""
    return AtariEnv("KungFuMaster", num_envs=2, repeat_action_probability=0.25)


def play_whole_games(env, game_count):
    """Plays until each env has ended `game_count` games and 50 more steps. Returns each step's CRC-32."""
    step, checksums = env.observe(), []
    ended_counts, remaining_steps = torch.zeros(env.batch_size, dtype=torch.int64), 50
    while remaining_steps:
        assert len(checksums) < 20_000, "the games do not end"
        actions = (len(checksums) // 6 * 5 + torch.arange(len(ended_counts))) % env.action_spec.n
        transition, step = env.step_and_maybe_reset(step.set("action", actions))
        outcome = transition["next"]
        tensors = [outcome[key] for key in ("pixels", "ram", "lives", "raw_reward", "terminated", "done")]
        tensors += [step["pixels"], step["ram"]]
        checksums.append(zlib.crc32(b"".join(tensor.numpy().tobytes() for tensor in tensors)))
        ended_counts += (outcome["done"] & (outcome["lives"] == 0)).flatten()
        remaining_steps -= int(ended_counts.min() >= game_count)
    return checksums


def contains_rom_bytes(content, rom_id):
    """Whether `content` has 16 consecutive bytes of the ROM that are too varied to match by chance."""
    rom = roms.get_rom_path(rom_id).read_bytes()
    chunks = {rom[start : start + 16] for start in range(0, len(rom), 8)}
    return any(chunk in content for chunk in chunks if len(set(chunk)) > 8)


def record_warm_reset():
    env = create_warm_reset_env()
    env.set_seed(1)
    env.reset()
    play_whole_games(env, 2)
    # Early in a game, RAM holds a table that was copied from the ROM.
    while contains_rom_bytes(pickle.dumps(env), "kung_fu_master"):
        play_whole_games(env, 0)
    return {
        "whole": pickle.dumps(env),
        "states": pickle.dumps(env.state_dict()),
        "checksums": play_whole_games(env, 2),  # the rest of this game, and all of the next
    }


def sparse_mdp():
    return TabularEnv(torch.eye(4)[torch.randint(4, (4, 2, 2))].mean(2), torch.randint(3, (4, 2)) / 2)


def lake():
    return GymEnv("FrozenLake-v1", categorical_action_encoding=True)


# Each kind of tree: its env, and its options.
TREES = {
    "full": (breakout, dict(depth=3)),
    "held": (breakout, dict(depth=12, hold=12)),
    "ram": (lambda: breakout(obs_type="ram"), dict(depth=7, hold=3)),
    "clipped": (lambda: breakout(RewardClipping(-0.5, 0.5), terminal_reward=-1.0), dict(depth=8, hold=8)),
    "pruned": (breakout, dict(depth=14, hold=6, max_width=16, prune="sample", scorer=checksum)),
    "outcomes": (sparse_mdp, dict(depth=4, hold=2, max_width=8, prune="unbiased")),
    "sampled": (lake, dict(depth=4, hold=2, behaviour=[0.5, 0.25, 0.25, 0])),
    "masked": (taxi, dict(depth=5, hold=3)),
    "candidates": (lambda: GymEnv("Pendulum-v1"), dict(depth=4, hold=2, candidates=3)),
}


@torch.no_grad()
def seeded_trees(name):
    """What the trees of 30 steps hold, with a checksum for each picture, and their logits."""
    torch.manual_seed(0)
    make, options = TREES[name]
    env = make().append_transform(TreeExpansionTransform(**options))
    env.set_seed(3)
    turns = iter(range(30))

    def act(step):
        view = TreeView(step["tree"])
        choice = next(turns) * 5 // 3 % view.num_actions
        return step.set("action", view.actions.select(len(view.batch_size), choice))

    trees = env.rollout(30, act, trust_policy=True, break_when_any_done=False)["tree"]
    view, is_picture = TreeView(trees), trees["frames"].dtype == torch.uint8
    found = {
        name: getattr(view, name).clone() for name in ("rewards", "probabilities", "terminated", "paths")
    }
    found["leaves"] = view.evaluate(checksum) if is_picture else view.observations()
    for variant in ("cumulative", "exponentiated") if name != "candidates" else ():
        actor = SoftTreeMaxActor(Checksum(), variant=variant, beta=2.0)
        found[variant] = actor(TensorDict(tree=trees, batch_size=trees.shape))["logits"]
    return found


def buffer():
    storage = LazyTensorStorage(16)
    return TensorDictReplayBuffer(storage=storage, transform=CompactTrees(storage), batch_size=4)


@torch.no_grad()
def fill(steps, env, actor):
    env.set_seed(2)
    steps.extend(env.rollout(4, actor).select("tree", "action", "logits").reshape(-1))


@torch.no_grad()
def play(env, actor, step, count=4):
    """The logits along fixed actions, and the step that follows."""
    logits = []
    for turn in range(count):
        logits.append(actor(step)["logits"])
        step["action"] = torch.full_like(step["action"], turn % 2)
        _, step = env.step_and_maybe_reset(step)
    return torch.stack(logits), step


def tabular():
    mdp = TabularEnv(torch.rand(4, 2, 4).softmax(-1), torch.rand(4, 2), num_envs=2)
    return TransformedEnv(mdp, TreeExpansionTransform(2)), SoftTreeMaxActor(torch.nn.Embedding(4, 1))


def restart(env):
    """Where a GymEnv goes on from: its state dict holds the tree's random streams, and not the pole."""
    env.base_env.set_seed(5)
    return env.reset()


def arguments(function):
    """Name, kind and default of each."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def members(value):
    """Those that a class has from this package, whichever of its bases holds them."""
    bases = value.__mro__[::-1] if inspect.isclass(value) else ()
    ours = [base for base in bases if base is value or base.__module__.startswith("torchrl_stm")]
    return {name: member for base in ours for name, member in vars(base).items()}


def public_api():
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value = getattr(package, name)
            found[f"{package.__name__}:{name}"] = arguments(value)
            for member, inner in members(value).items():
                if not member.startswith("_"):
                    method = inspect.isfunction(inner) or isinstance(inner, classmethod)
                    found[f"{package.__name__}:{name}.{member}"] = (
                        arguments(getattr(value, member)) if method else []
                    )
    return found


def modules():
    names = [module.name for module in pkgutil.walk_packages(torchrl_stm.__path__, "torchrl_stm.")]
    return [name for name in names if not name.endswith("__main__")]


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"--[a-z][a-z-]*[a-z]\b(?!-)", text.getvalue())))


def scores_of(run):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        main(["eval", str(run), "--episodes", "2", "--json", "--no-progress", "--device", "cpu"])
    return json.loads(text.getvalue())["scores"]


def resumed_weights(run):
    main(["train", "--resume", str(run), "--total-steps", "224", "--device", "cpu"])
    agent = load_agent(run, device="cpu")
    # A rolling run's actor need not contain the network.
    return agent.actor.state_dict() | ({} if agent.guide is None else agent.guide.state_dict(prefix="guide."))


def record_run(run_flags, run_directory):
    main(["train", *run_flags.split(), "--device", "cpu", "--out", str(run_directory)])
    for extra in "learning_curve.png", ".lock", "checkpoints/step-000000000000.pt":
        (run_directory / extra).unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        weights = resumed_weights(shutil.copytree(run_directory, Path(scratch, "run")))
    return {"scores": scores_of(run_directory), "resumed": weights}


def record(folder):
    folder.mkdir()
    # Up to aba8e37, evaluation took bfloat16 on the processors that have it.
    torch.cpu._is_avx512_bf16_supported = lambda: False
    stored = {name: record_run(run_flags, folder / name) for name, run_flags in RUNS.items()}
    stored |= {name: record_greedy_agent(create_agent) for name, create_agent in GREEDY_AGENTS.items()}
    stored["warm_reset"] = record_warm_reset()
    stored["classes"] = public_classes.record_instances(folder / "rolling_run")
    for make in atari, gym, tabular, held, masked:
        torch.manual_seed(0)
        env, actor = make()
        env.set_seed(1)
        _, step = play(env, actor, env.reset())
        states = pickle.dumps([part.state_dict() for part in (env.base_env, env, actor)])
        whole = pickle.dumps((env, actor, step))
        logits = play(env, actor, step)[0]
        if make is gym:
            env.load_state_dict(pickle.loads(states)[1])
        from_states = play(env, actor, restart(env))[0] if make is gym else logits
        stored[make.__name__] = {
            "whole": whole,
            "logits": logits,
            "states": states,
            "from_states": from_states,
        }
    steps = buffer()
    torch.manual_seed(0)
    env, actor = held()
    fill(steps, env, actor)
    stored["buffer"] = pickle.dumps((steps.state_dict(), actor.state_dict()))
    stored["trees"] = {name: seeded_trees(name) for name in TREES}
    (folder / "objects.pickle.xz").write_bytes(lzma.compress(pickle.dumps(stored)))
    names = {"api": public_api(), "modules": modules(), "flags": {name: flags(name) for name in COMMANDS}}
    (folder / "names.json").write_text(json.dumps(names) + "\n")


if __name__ == "__main__":
    # Imported by name, so that pickles do not refer to classes of `__main__`.
    importlib.import_module("tests.released.record").record(Path(sys.argv[1]))
