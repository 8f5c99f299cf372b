"""A simulator step in MuJoCo, alone and with the tree's bookkeeping, beside the same step of the bare env."""

import statistics
import time

import gymnasium
import pytest
import torch
from torchrl.envs import GymWrapper

from torchrl_stm import TreeExpansionTransform, TreeView

mujoco = pytest.importorskip("mujoco")
MujocoModel = pytest.importorskip("torchrl_stm.models.gym.mujoco").MujocoModel
NAMES = [
    name
    for name, spec in gymnasium.registry.items()
    if "mujoco." in str(spec.entry_point) and spec.version == 5
]
ENVS, CANDIDATES, HOLD, ROUNDS = 4, 16, 4, 7


def bare_paths(bare, members, candidates):
    """The processor time and number of the trees' steps, with no wrapper and no restoring."""
    seconds, steps = 0.0, 0
    for member, actions in zip(members, candidates.numpy(), strict=True):
        for action in actions:
            mujoco.mj_copyData(bare.data, bare.model, member.unwrapped.data)
            start = time.process_time()
            for _ in range(HOLD):
                steps += 1
                if bare.step(action)[2]:
                    break
            seconds += time.process_time() - start
    return seconds, steps


@pytest.mark.parametrize("name", NAMES)
def test_a_step_in_the_tree(name, benchmark, report, set_threads, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)  # MuJoCo writes its log there.
    vector = gymnasium.make_vec(name, ENVS, "sync", {"autoreset_mode": "Disabled"})
    transform = TreeExpansionTransform(HOLD, hold=HOLD, candidates=CANDIDATES)
    env, bare = GymWrapper(vector).append_transform(transform), gymnasium.make(name).unwrapped
    torch.manual_seed(0)
    data, rounds, in_model, rollout = env.reset(seed=0), [], [], MujocoModel.rollout

    def timed_rollout(*arguments, **options):
        start, outcomes = time.process_time(), rollout(*arguments, **options)
        in_model.append(time.process_time() - start)
        return outcomes

    monkeypatch.setattr(MujocoModel, "rollout", timed_rollout)

    def one_round():
        nonlocal data
        _, data = env.step_and_maybe_reset(env.rand_action(data))
        in_model.clear()
        start = time.process_time()
        tree = TreeView(transform.rebuild(data)["tree"])
        spent = time.process_time() - start
        seconds, steps = bare_paths(bare, vector.envs, tree.actions)
        assert steps == tree.simulator_steps.sum()
        rounds.append((1e6 * seconds / steps, sum(in_model) / seconds, spent / seconds))

    benchmark.pedantic(one_round, rounds=ROUNDS)
    bare_us, model, whole = map(statistics.median, zip(*rounds, strict=True))
    report(name, bare_us=bare_us, model_over_bare=model, tree_over_bare=whole)
