"""A collector's options and methods, on our envs with and without transforms."""

import io

import pytest
import torch
from tensordict.nn import TensorDictModule
from torchrl import envs, set_auto_unwrap_transformed_env
from torchrl.collectors import AsyncBatchedCollector, Collector
from torchrl.data import LazyTensorStorage, ReplayBuffer
from torchrl.data.postprocs import MultiStep

from tests.models.envs import mdp
from tests.models.futures import with_tree
from torchrl_stm import AtariEnv, SoftTreeMaxActor, TreeView


class Score(torch.nn.Linear):
    def __init__(self):
        super().__init__(1, 1)

    def forward(self, observations):
        return super().forward(observations.reshape(len(observations), -1).float().mean(1, keepdim=True))


def atari():
    return AtariEnv("Breakout", num_envs=2, obs_type="ram", max_num_frames_per_episode=12)


BASES = {"atari": (atari, "ram"), "tabular": (lambda: mdp(num_envs=2), "observation")}


@pytest.fixture(params=[(base, has_tree) for base in BASES for has_tree in (False, True)], ids=str)
def make(request):
    """Makes a collector of 4 steps of 2 envs. Its `key` is the observation."""
    (base, key), has_tree = BASES[request.param[0]], request.param[1]

    def make(**options):
        stock = TensorDictModule(lambda seen: torch.ones(len(seen), dtype=torch.int64), [key], ["action"])
        env, policy = (with_tree(base(), depth=2), SoftTreeMaxActor(Score())) if has_tree else (base(), stock)
        return Collector(env, policy, frames_per_batch=8, auto_register_policy_transforms=False, **options)

    make.key, make.has_tree = key, has_tree
    return make


def assert_sound(batch, make):
    assert ("next", "tree") not in batch.keys(True) and ("tree" in batch) == make.has_tree
    assert batch[make.key].any()
    if make.has_tree:
        assert torch.equal(TreeView(batch["tree"]).root_observation(), batch[make.key])


OPTIONS = [
    {"max_frames_per_traj": 3},
    {"max_frames_per_traj": 3, "split_trajs": True, "device": "cpu"},
    {"max_frames_per_traj": 3, "use_buffers": False, "track_policy_version": True},
    {"max_frames_per_traj": 3, "trajs_per_batch": 2},
    {"init_random_frames": 8, "reset_at_each_iter": True},
    {"set_truncated": True, "return_same_td": True, "env_device": "cpu"},
    {"compact_obs": True, "storing_device": "cpu", "track_traj_ids": False},
    {"postproc": MultiStep(0.9, 2), "policy_device": "cpu"},
]


@pytest.mark.parametrize("options", OPTIONS, ids="+".join)
def test_each_option_stores_a_tree_once(make, options):
    collector = make(**options)
    for _ in range(2):
        assert_sound(collector.next(), make)


@pytest.mark.parametrize("extend", [False, True])
def test_so_does_a_replay_buffer(make, extend):
    buffer = ReplayBuffer(storage=LazyTensorStorage(16, ndim=1 + extend))
    list(make(replay_buffer=buffer, extend_buffer=extend, total_frames=16, max_frames_per_traj=3))
    assert_sound(buffer[:], make)


def test_resets_seeds_saving_and_loading(make):
    collector, file = make(), io.BytesIO()
    assert set(collector.fake_tensordict().keys(True)) == set(collector.next().keys(True))
    collector.reset(index=[1])
    collector.update_policy_weights_()
    assert_sound(collector.next(), make)
    torch.save(collector.state_dict(), file)
    twin = make()
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    batches = []
    for each in collector, twin:
        each.set_seed(3)
        torch.manual_seed(3)
        each.reset()
        batches.append(each.next())
        assert_sound(batches[-1], make)
    assert (batches[0].exclude("collector", "tree") == batches[1].exclude("collector", "tree")).all()


@pytest.mark.parametrize(
    "wrap",
    [lambda make: envs.SerialEnv(2, make), lambda make: envs.TransformedEnv(make(), auto_unwrap=False)],
)
def test_a_tree_that_the_collector_cannot_reach_warns_that_it_is_stored_twice(wrap):
    with pytest.warns(UserWarning, match="collected twice.*ExcludeTransform"):
        advised = envs.ExcludeTransform(("next", "tree"))
        env = wrap(lambda: with_tree(mdp()))
        envs.check_env_specs(env)
        batch = Collector(env, frames_per_batch=2, postproc=advised).next()
    assert "tree" in batch and "tree" not in batch["next"]


def test_so_does_one_that_a_collector_wraps_without_unwrapping():
    with set_auto_unwrap_transformed_env(False), pytest.warns(UserWarning, match="collected twice"):
        batch = Collector(with_tree(mdp()), frames_per_batch=2, max_frames_per_traj=5).next()
    assert torch.equal(TreeView(batch["next", "tree"]).root_observation(), batch["next", "observation"])


def test_so_does_one_in_an_async_batched_collector():
    options = dict(frames_per_batch=4, total_frames=4, postproc=envs.ExcludeTransform(("next", "tree")))
    collector = AsyncBatchedCollector([lambda: with_tree(mdp())], policy=SoftTreeMaxActor(Score()), **options)
    try:
        with pytest.warns(UserWarning, match="collected twice"):
            (batch,) = collector
    finally:
        collector.shutdown()
    assert "tree" in batch and "tree" not in batch["next"]
