"""Transforms before the tree's that change the action on its way to the env."""

import pytest
import torch
from torchrl import envs

from tests.models.envs import Walk
from tests.models.futures import GAMMA, with_tree
from tests.models.stages.stock import TREES, Glide, SetUp, assert_followed
from tests.models.test_own_model import WalkModel
from torchrl_stm import TreeView


class Tagging(envs.Transform):
    """Declares an entry of its own, and does `change` to each step's input."""

    def __init__(self, change):
        super().__init__(in_keys=["observation"], out_keys=["tag"])
        self.change, self.calls = change, 0

    def _apply_transform(self, observation):
        return observation

    def _reset(self, tensordict, tensordict_reset):
        return self._call(tensordict_reset)

    def transform_observation_spec(self, spec):
        spec["tag"] = spec["observation"].clone()
        return spec

    def _inv_call(self, tensordict):
        self.calls += 1
        return self.change(tensordict)


def mirror(step):
    return step.set("action", 2 - step["action"])


@pytest.mark.parametrize("rules", [{}, {Tagging: "apply"}])
@pytest.mark.parametrize("change", [mirror, lambda step: step.set("_step", torch.tensor(False))])
def test_an_undeclared_change_is_refused(change, rules):
    with pytest.raises(TypeError, match=r"Tagging .* may change the action.*in_keys_inv"):
        with_tree(Walk(), Tagging(change), leaf_transforms=rules).reset()


def test_once_declared_it_can_be_applied():
    def declared():
        transform = Tagging(mirror)
        transform.in_keys_inv = transform.out_keys_inv = ["action"]
        return transform

    for kind in TREES:
        assert_followed(SetUp(declared).ruled(Tagging, "apply"), kind)


def test_a_harmless_inverse_is_let_through_and_its_trial_leaves_no_trace():
    harmless, before = Tagging(lambda step: step), torch.get_rng_state()
    with_tree(Walk(), harmless).reset()
    assert harmless.calls == 0 and torch.equal(before, torch.get_rng_state())


def test_a_held_candidate_is_scaled_at_each_step():
    env = with_tree(Glide((2,), high=0.0), envs.ActionScaling(), depth=2, hold=2, candidates=3)
    data = env.reset()
    tree, total = TreeView(data["tree"]), 0
    for discount in 1, GAMMA:
        step = env.step(data.set("action", tree.actions[1]))
        data, total = env.step_mdp(step), total + discount * step["next", "reward"][0]
    torch.testing.assert_close(tree.probabilities[:, 1] @ tree.rewards, total)


def test_no_step_is_reused_once_the_scale_has_changed():
    class Reusable(WalkModel):
        num_actions = 0

        def step(self, states, actions):
            return super().step(states, actions[:, 0] + 1)

    scaling = envs.ActionScaling(loc=0.0, scale=1.0)
    env = with_tree(Glide(high=1.0), scaling, envs.ActionDiscretizer(3), depth=2, model=Reusable())
    data = env.reset()
    scaling.scale /= 2
    stayed = env.step(data.set("action", torch.tensor([1])))["next"]
    torch.testing.assert_close(stayed["position"], data["position"])
    reach = TreeView(stayed["tree"]).observations()[:, 0].max() - stayed["position"][0]
    torch.testing.assert_close(reach, torch.tensor(2 / 3))


def test_a_model_of_numbered_actions_is_refused_below_a_discretiser_unless_that_is_skipped():
    with pytest.raises(TypeError, match=r"ActionDiscretizer .* numbered ones.*Leave num_actions out"):
        with_tree(Glide(), envs.ActionDiscretizer(3), model=WalkModel()).reset()
    rules = {envs.ActionDiscretizer: "skip"}
    env = with_tree(Glide(), envs.ActionDiscretizer(3), model=WalkModel(), leaf_transforms=rules)
    assert len(TreeView(env.reset()["tree"]).rewards) == 3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("normaliser", [envs.VecNorm, envs.VecNormV2])
@pytest.mark.parametrize("kind", TREES)
def test_the_usual_mujoco_recipe(normaliser, kind):
    pytest.importorskip("mujoco")

    def hopper():
        return envs.GymEnv("Hopper-v5")

    def recipe():
        statistics = normaliser(["observation"], decay=0.99, eps=1e-2)
        warmed = hopper().append_transform(statistics)
        warmed.set_seed(0)
        torch.manual_seed(0)
        warmed.rollout(8)
        return [
            envs.ActionScaling(standard_normal=False),
            statistics.freeze().clone(),
            envs.ClipTransform(["observation"], low=-2, high=2),
            envs.RewardSum(),
            envs.StepCounter(),
            envs.DoubleToFloat(["observation"]),
        ]

    assert_followed(SetUp(recipe, hopper, options={"candidates": 3}, checks={"atol": 1e-4}), kind)
