"""Earlier transforms give the same tree on whole rollouts as on single steps."""

import pytest
import torch
from torchrl import envs
from torchrl.data import Composite

from tests.models.envs import Walk, ale
from tests.models.futures import assert_same_trees, play, with_tree
from tests.models.stages.test_leaf_transforms import PIXELS, STACKS, norm, stack, vecnorm
from tests.models.test_own_model import WalkModel
from torchrl_stm import AtariEnv, TreeView
from torchrl_stm.atari.builds import numba_console
from torchrl_stm.models.atari import AtariModel
from torchrl_stm.models.gym.ale import GymAtariModel
from torchrl_stm.models.stateless import StatelessModel


class Shaped(envs.Transform):
    """Pays for what is seen, and may end episodes by a rule of its own."""

    def __init__(self, limit=None):
        super().__init__(in_keys=["reward", "observation"], out_keys=["reward", "observation"])
        self.limit = limit

    def _call(self, step):
        position = step["observation"][..., -2:-1]
        if self.limit is not None:
            step["terminated"] = step["done"] = position.abs() > self.limit
        return step.set("reward", step["reward"] + position.sin())


def compare(monkeypatch, model, make, steps):
    """Plays `make()` with the model given whole stretches, and single steps. Returns the first's trees."""
    trees, lengths, rollout = [], [], model.rollout
    monkeypatch.setattr(model, "rollout", lambda *call: lengths.append(call[2].shape[1]) or rollout(*call))
    for whole in True, False:
        monkeypatch.setattr(model, "_has_own_rollout", whole)
        trees.append(play(make(), steps)["tree"])
        lengths.append(None)
    half = lengths.index(None)
    assert max(lengths[:half]) > max(lengths[half + 1 : -1])
    assert_same_trees(*trees)
    return TreeView(trees[0])


MORE = {
    "running statistics": lambda: [stack(2), vecnorm(["observation", "reward"], 2)],
    "reward from frames": lambda: [stack(2), Shaped()],
    "earlier end": lambda: [Shaped(2.0)],
    "later end": lambda: [Shaped(5.0)],
}


@pytest.mark.parametrize("name", STACKS | MORE)
def test_on_a_walk(name, monkeypatch):
    def make():
        return with_tree(Walk(), *(STACKS | MORE)[name](), depth=8, hold=5, leaf_transforms={Shaped: "apply"})

    trees = compare(monkeypatch, StatelessModel, make, 4)
    assert trees.terminated.any() and trees.distinct_leaves.any()


class Remembering(Walk):
    """Keeps its position to itself, so that a step can be repeated."""

    batch_locked = True

    def __init__(self):
        super().__init__()
        self.state_spec = Composite()

    def _step(self, tensordict):
        return super()._step(tensordict.copy().set("position", self.position))

    def _at(self, position):
        self.position = position
        return super()._at(position)


@pytest.mark.parametrize(("skip", "later"), [(2, lambda: [stack(2), norm([4])]), (3, lambda: [Shaped()])])
def test_through_a_frame_skip(skip, later, monkeypatch):
    def make():
        options = {"depth": 8, "hold": 5, "model": WalkModel(), "leaf_transforms": {Shaped: "apply"}}
        return with_tree(Remembering(), envs.FrameSkipTransform(skip), *later(), **options)

    trees = compare(monkeypatch, WalkModel, make, 4)
    assert trees.terminated.any() and trees.distinct_leaves.any()


def test_on_one_stacked_entry_of_several(monkeypatch):
    def make():
        return with_tree(Walk(), stack(), depth=3, hold=3, observation_key=["observation", "position"])

    assert compare(monkeypatch, StatelessModel, make, 4).distinct_leaves.any()


def test_on_a_batch_of_envs(monkeypatch):
    def make():
        batch = envs.SerialEnv(2, lambda: envs.TransformedEnv(AtariEnv("Breakout"), envs.RewardScaling(1, 2)))
        return with_tree(batch, depth=11, hold=6)

    assert compare(monkeypatch, AtariModel, make, 16).terminated.any()


@pytest.mark.parametrize("obs_type", ["ram", "grayscale"])
def test_on_ale_py_with_lives(obs_type, monkeypatch):
    def make():
        return with_tree(ale(obs_type=obs_type), envs.EndOfLifeTransform(), depth=12, hold=12)

    assert compare(monkeypatch, GymAtariModel, make, 30).terminated.any()


@pytest.mark.parametrize(
    ("obs_type", "transforms"),
    [
        ("grayscale", lambda: [envs.RewardClipping(-0.5, 0.5)]),
        ("grayscale", lambda: [envs.ToTensorImage(shape_tolerant=True), norm([4, 1, 1], PIXELS)]),
        ("grayscale", lambda: [vecnorm(["reward"], 2)]),
        ("ram", lambda: [envs.CatFrames(3, dim=-1, in_keys=["ram"])]),
    ],
)
def test_atari_keeps_its_one_launch_and_its_reuse(obs_type, transforms, monkeypatch):
    def make(*earlier):
        return with_tree(AtariEnv("Breakout", obs_type=obs_type), *earlier, depth=12, hold=12)

    plain = TreeView(play(make(), 20)["tree"]).simulator_steps
    launches, split = [], numba_console.run_split
    monkeypatch.setattr(numba_console, "run_split", lambda *call: launches.append(call[0]) or split(*call))
    trees = compare(monkeypatch, AtariModel, lambda: make(*transforms()), 20)
    assert 15 <= launches.count(numba_console._roll_rows) <= 22
    assert trees.simulator_steps.sum() <= 1.1 * plain.sum() < 0.8 * 20 * 4 * 12
    assert torch.equal(trees.simulator_steps > 0, plain > 0)
