"""A GPU's trees are the CPU's, whether their books are kept on the host or on the device."""

import pytest
import torch
from torch.testing import assert_close
from torchrl.envs import ExplorationType, TransformedEnv, set_exploration_type

from tests.models.envs import cartpole, mdp
from tests.transform.test_rolling import ENVS, atari, pendulum, rolling
from torchrl_stm import SoftTreeMaxActor, TreeExpansionTransform

pytestmark = pytest.mark.triton


def fresh(env, **options):
    env = TransformedEnv(env, TreeExpansionTransform(**{"depth": 4, "hold": 2, "max_width": 8} | options))
    env.set_seed(1)
    return env


KINDS = {
    **{
        name: ENVS[name]
        for name in ("copied", "masked copies", "emulator", "candidates", "tabular", "sticky")
    },
    "unmerged": lambda: rolling(atari(obs_type="ram"), merge=False),
    "short games": lambda: rolling(atari(obs_type="ram", max_num_frames_per_episode=12, noop_max=2)),
    "fresh unmerged": lambda: fresh(cartpole(), merge=False),
    "fresh tabular": lambda: fresh(mdp(num_envs=2), max_width=27),
    "fresh candidates": lambda: fresh(pendulum(), candidates=2),
}


def go_on(env, data, steps, actions=None):
    """`actions` override the actor's, because a real GPU's rounding can break a tie between logits."""
    records = []
    for step in range(steps):
        with set_exploration_type(ExplorationType.DETERMINISTIC):
            data = SoftTreeMaxActor()(data)
            if actions is not None:
                data["action"] = actions[step].to(data["action"].device)
            decision = data.select("action", "logits").cpu().clone()
            _, data = env.step_and_maybe_reset(data)
        records.append(decision.set("tree", data["tree"].cpu().exclude("integers")))
    return torch.stack(records).to_dict(), data


@pytest.mark.parametrize("name", KINDS)
def test_every_kind_of_tree(gpu, books, name):
    def trees(device, actions=None):
        torch.manual_seed(0)
        env = KINDS[name]().to(device)
        env.set_seed(1)
        found, data = go_on(env, env.reset(), 5, actions)
        assert data["tree", "frames"].device.type == data["tree", "rewards"].device.type == device
        return found

    expected = trees("cpu")
    assert_close(trees("cuda", None if gpu.is_fake else expected["action"]), expected)


@pytest.mark.parametrize("target", ["cpu", "cuda"])
def test_rolling_trees_go_on_from_their_state_dict(gpu, books, target):
    env, other = ENVS["emulator"]().to("cuda"), ENVS["emulator"]().to(target)
    _, data = go_on(env, env.reset(), 3)
    other.reset()
    other.base_env.load_state_dict(env.base_env.state_dict())
    other.transform.load_state_dict(env.transform.state_dict())
    restored, _ = go_on(other, data.clone().to(target), 4)
    expected, _ = go_on(env, data, 4, None if gpu.is_fake else restored["action"])
    assert_close(restored, expected)
