"""Transforms after the tree's are refused if the env would then not do what the tree foresees."""

from dataclasses import replace

import pytest
import torch
from torchrl import envs

from tests.models.envs import Walk, cartpole
from tests.models.stages.stock import TREES, SetUp, assert_followed
from tests.models.stages.test_stock_transforms import ACTION, controlled, curiosity, past_one, steered

pytestmark = pytest.mark.filterwarnings("ignore")

BELONG_BEFORE = {
    "FrameSkipTransform": SetUp(lambda: envs.FrameSkipTransform(2), cartpole),
    "SelectTransform": SetUp(lambda: envs.SelectTransform("observation", "position", "tree")),
    "ActionScaling": steered(envs.ActionScaling),
    "ClipTransform": SetUp(lambda: envs.ClipTransform(in_keys_inv=ACTION, low=1, high=2)),
    "TerminateTransform": SetUp(lambda: envs.TerminateTransform(past_one)).ruled(
        envs.TerminateTransform, "apply"
    ),
}


@pytest.mark.parametrize("kind", TREES)
@pytest.mark.parametrize("name", BELONG_BEFORE)
def test_it_is_sent_before_the_tree_where_it_works(name, kind):
    with pytest.raises(TypeError, match=f"^{name} comes after .*Put it before"):
        BELONG_BEFORE[name].moved().build(kind).reset()
    assert_followed(BELONG_BEFORE[name], kind)


@pytest.mark.parametrize(
    ("setup", "words"),
    [
        (steered(lambda: envs.MultiAction(reward_aggregation="sum")), "several steps"),
        (steered(controlled), "several steps"),
        (steered(envs.MacroPrimitiveTransform), "a sequence"),
        (SetUp(lambda: envs.ConditionalSkip(past_one)), "leaves steps out"),
        (SetUp(lambda: envs.ConditionalPolicySwitch(Walk().rand_action, past_one)), "another policy"),
        (SetUp(lambda: envs.DiscreteActionProjection(3, 4), lambda: Walk(one_hot=True)), "at random"),
        (SetUp(lambda: envs.StepCounter(4, truncated_key="terminated")), "by their length"),
    ],
)
def test_it_is_refused_on_both_sides(setup, words):
    for placed, side in (setup, "before"), (setup.moved(), "after"):
        with pytest.raises(TypeError, match=f"comes {side} the tree's transform and .*{words}"):
            placed.build(TREES[0]).reset()


def test_a_cast_of_the_trees_own_entries_is_refused():
    def counted(*keys):
        return [
            envs.StepCounter(),
            envs.DTypeCastTransform(torch.int64, torch.float32, *keys, in_keys_inv=[]),
        ]

    with pytest.raises(TypeError, match="Give it in_keys"):
        SetUp(after=counted).build(TREES[0]).reset()
    assert_followed(SetUp(after=lambda: counted(["step_count"], ["age"])), TREES[0])


@pytest.mark.parametrize("kind", TREES)
def test_bookkeeping_and_random_starts_may_come_after(kind):
    def after():
        return [envs.NoopResetEnv(2, random=False), envs.StepCounter(4), envs.RewardSum(), envs.InitTracker()]

    assert_followed(SetUp(env=cartpole, after=after), kind)


def test_a_rule_lets_one_through():
    setup = replace(
        BELONG_BEFORE["FrameSkipTransform"].moved(),
        options={"leaf_transforms": {envs.FrameSkipTransform: "skip"}},
    )
    assert "tree" in setup.build(TREES[0]).reset()


def test_a_second_reward_is_sent_after_the_tree():
    with pytest.raises(TypeError, match=r"^RNDTransform comes before .*Put it after"):
        SetUp(curiosity).build(TREES[0]).reset()


def test_a_compose_with_a_step_of_its_own_is_not_taken_for_its_parts():
    class Paying(envs.Compose):
        def _step(self, before, step):
            return super()._step(before, step).set("reward", step["position"])

    with pytest.raises(TypeError, match=r"^Paying .*more to a step than its parts"):
        SetUp(lambda: Paying(envs.RewardScaling(0.0, 2.0))).build(TREES[0]).reset()
