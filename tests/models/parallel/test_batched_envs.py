import functools

import pytest
import torch
from tensordict import TensorDict
from torchrl import envs
from torchrl.envs import SerialEnv, TransformedEnv, check_env_specs

from tests.models.envs import Walk, ale, cartpole, frozen_lake, mdp
from tests.models.futures import (
    assert_leaves_come_true,
    assert_same_trees,
    go_on,
    play,
    trees_differ,
    with_tree,
)
from tests.models.parallel.processes import parallel
from torchrl_stm import AtariEnv, TabularEnv, TreeView

KEYS = ["observation"]


def stacked_walk():
    return TransformedEnv(Walk(noise=0.2), envs.CatFrames(2, dim=-1, in_keys=KEYS))


def short_lake():
    return frozen_lake(max_episode_steps=4)


# Each is pruned by draws, so equal trees need equal random streams.
CASES = {
    "tabular": (mdp, {"depth": 3, "max_width": 18, "prune": "unbiased"}),
    "batched tabular": (functools.partial(mdp, num_envs=2), {"depth": 3, "max_width": 18, "prune": "sample"}),
    "sampled copies": (short_lake, {"depth": 1, "num_samples": 2}),
    "sampled stateless": (stacked_walk, {"depth": 3, "max_width": 18, "prune": "sample", "num_samples": 2}),
    "emulator": (functools.partial(AtariEnv, "Breakout"), {"depth": 3, "max_width": 16, "prune": "sample"}),
    "ale-py": (functools.partial(ale, obs_type="ram"), {"depth": 3, "max_width": 16, "prune": "sample"}),
}


def inside(name):
    make, options = CASES[name]
    return with_tree(make(), **options)


@pytest.mark.parametrize("name", CASES)
def test_inside_and_outside_a_serial_env_agree(name):
    make, options = CASES[name]
    within, around = SerialEnv(2, functools.partial(inside, name)), with_tree(SerialEnv(2, make), **options)
    expected, actual = play(within, 6), play(around, 6)
    assert_same_trees(actual["tree"], expected["tree"])
    assert_same_trees(actual["next", "tree"], expected["next", "tree"])
    assert trees_differ(actual["tree"][0], actual["tree"][1])
    check_env_specs(within)
    check_env_specs(around)


def test_inside_and_outside_a_parallel_env_agree_with_a_serial_one():
    name = "sampled stateless"
    make, options = CASES[name]
    expected = play(SerialEnv(2, functools.partial(inside, name)), 14)
    assert expected["next", "done"].any()
    for env in parallel(2, functools.partial(inside, name)), with_tree(parallel(2, make), **options):
        try:
            assert_same_trees(play(env, 14)["tree"], expected["tree"])
            check_env_specs(env)
        finally:
            env.close()


def test_outside_a_parallel_env_of_ale_py_and_errors_leave_the_worker_running():
    def game():
        stack = envs.CatFrames(2, dim=-1, in_keys=KEYS)
        cast = envs.DTypeCastTransform(torch.uint8, torch.float32, KEYS)
        return TransformedEnv(
            ale(obs_type="ram", frame_skip=16), envs.Compose(envs.EndOfLifeTransform(), cast, stack)
        )

    workers = parallel(1, game)
    try:
        with pytest.raises(ValueError, match="num_samples=2 does not apply"):
            with_tree(workers, num_samples=2).reset()
        each_place = envs.ObservationNorm(torch.arange(256.0), 2.0, in_keys=KEYS)
        rollout = play(with_tree(workers, each_place, depth=2), 16)
        assert assert_leaves_come_true(rollout, "observation", ends="end-of-life")
    finally:
        workers.close()


def test_a_workers_warning_is_raised_outside():
    env = with_tree(parallel(1, functools.partial(ale, "MiniatureGolf", obs_type="ram")))
    try:
        with pytest.warns(RuntimeWarning, match="stroke counts"):
            env.reset()
    finally:
        env.close()


def test_each_worker_has_its_own_model():
    env = with_tree(SerialEnv(2, [functools.partial(mdp, seed) for seed in (0, 1)]), depth=2)
    assert_leaves_come_true(play(env, 10), "observation", certain=False)
    unequal = SerialEnv(2, [mdp, lambda: TabularEnv(torch.full((12, 3, 12), 1 / 12), torch.zeros(12, 3))])
    with pytest.raises(ValueError, match=r"differ in num_outcomes \(2 and 12\)"):
        with_tree(unequal).reset()


def stack():
    return envs.CatFrames(2, dim=-1, in_keys=KEYS)


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: with_tree(mdp(num_envs=3), depth=2), "observation"),
        (lambda: with_tree(AtariEnv("Breakout", num_envs=3), depth=2), "pixels"),
        (lambda: with_tree(SerialEnv(3, cartpole), stack(), depth=2), "observation"),
        (lambda: SerialEnv(3, lambda: with_tree(cartpole(), stack(), depth=2)), "observation"),
    ],
)
def test_a_partial_reset_leaves_the_other_rows_alone(make, key):
    env = make()
    env.set_seed(0)
    _, before = go_on(env, env.reset(), 3)
    after = env.reset(before.clone().set("_reset", torch.tensor([[False], [True], [False]])))
    assert (after[[0, 2]]["tree"] == before[[0, 2]]["tree"]).all()
    assert trees_differ(after["tree"][1], before["tree"][1])
    assert torch.equal(TreeView(after["tree"]).root_observation(), after[key])
    assert_leaves_come_true(go_on(env, after, 4)[0], key, certain=False)


def test_a_rollout_until_all_are_done_stops_no_env_early():
    env = with_tree(SerialEnv(3, cartpole), depth=2)
    env.set_seed(0)

    def push_left(data: TensorDict):
        return data.set("action", torch.tensor([0, 0, int(data["observation"][2, 2] > 0)]))

    rollout = env.rollout(14, push_left, break_when_any_done=False, break_when_all_done=True)
    assert rollout["next", "done"].any(1).flatten().tolist() == [True, True, False]
    assert_leaves_come_true(rollout[2], "observation")
