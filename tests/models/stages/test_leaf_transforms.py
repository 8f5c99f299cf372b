import warnings

import pytest
import torch
from torchrl import envs
from torchrl.envs import SerialEnv, Transform, TransformedEnv, check_env_specs

from tests.models.envs import Walk, ale, cartpole, mdp
from tests.models.futures import assert_leaves_come_true, go_on, play, with_tree
from torchrl_stm import AtariEnv, TreeView

KEYS = ["observation"]
PIXELS = ["pixels"]


def stack(count=3, dim=-1, **options):
    return envs.CatFrames(count, dim=dim, in_keys=KEYS, **options)


def norm(size, keys=KEYS, **options):
    values = torch.linspace(0.5, 2, torch.Size(size).numel()).view(size)
    return envs.ObservationNorm(values, values + 1, in_keys=keys, **options)


def vecnorm(keys, version, **options):
    with warnings.catch_warnings(action="ignore"):
        return envs.VecNorm(keys) if version == 1 else envs.VecNormV2(keys, decay=0.9, **options)


STACKS = {
    "norm": lambda: [norm([2], standard_normal=True)],
    "casts": lambda: [envs.DTypeCastTransform(torch.float32, torch.float64), envs.DoubleToFloat(KEYS)],
    "sign": lambda: [envs.SignTransform(["reward"])],
    "scale, then clip": lambda: [envs.RewardScaling(1.0, 0.7), envs.RewardClipping(-1.0, 2.0)],
    "binarise": lambda: [envs.BinarizeReward()],
    "clip both": lambda: [envs.ClipTransform([*KEYS, "reward"], low=-1.0, high=1.5)],
    "stack": lambda: [stack()],
    "padded stack": lambda: [norm([2]), stack(padding="constant"), norm([1])],
    "stack, then a norm for each place": lambda: [stack(), norm([6])],
    "stack in rows, then reshape": lambda: [
        envs.UnsqueezeTransform(-2, in_keys=KEYS),
        stack(dim=-2),
        norm([2]),
        envs.PermuteTransform([-1, -2], in_keys=KEYS),
        envs.FlattenObservation(-2, -1, in_keys=KEYS),
    ],
    "bookkeeping": lambda: [
        envs.StepCounter(7),
        envs.RewardSum(),
        envs.Compose(envs.InitTracker(), envs.TrajCounter()),
        envs.FiniteTensorDictCheck(),
        envs.DeviceCastTransform("cpu"),
        envs.ExcludeTransform("is_init"),
    ],
}


@pytest.mark.parametrize("name", STACKS)
def test_leaves_pass_through(name):
    rollout = play(with_tree(Walk(), *STACKS[name](), depth=2), 45)
    assert_leaves_come_true(rollout, "observation")
    assert rollout["next", "done"].any()
    plain = play(TransformedEnv(Walk(), envs.Compose(*STACKS[name]())), 45)
    assert (rollout.select(*plain.keys(True, True)) == plain).all()


def test_leaves_pass_through_a_frame_skip():
    env = with_tree(cartpole(), envs.FrameSkipTransform(2), envs.RewardScaling(1.0, 2.0), depth=2)
    assert assert_leaves_come_true(play(env, 40), "observation")


@pytest.mark.parametrize(
    "transforms",
    [
        lambda: [envs.ToTensorImage(shape_tolerant=True), norm([84], PIXELS)],
        lambda: [envs.ToTensorImage(shape_tolerant=True), norm([4, 1, 1], PIXELS)],
    ],
)
def test_leaves_pass_through_transforms_of_atari_envs_own_stack(transforms):
    env = with_tree(AtariEnv("Breakout", num_envs=2, frame_skip=8), *transforms(), depth=2)
    assert assert_leaves_come_true(play(env, 16), "pixels")


@pytest.mark.torchvision
def test_leaves_are_cropped():
    crops = envs.Crop(70, 70, top=10, in_keys=PIXELS), envs.CenterCrop(60, in_keys=PIXELS)
    assert_leaves_come_true(play(with_tree(AtariEnv("Breakout"), *crops, depth=2), 8), "pixels", atol=0)


def test_a_lone_image_can_be_unsqueezed_and_stacked():
    env = with_tree(ale(), envs.ToTensorImage(unsqueeze=True), envs.CatFrames(2, dim=-4))
    assert_leaves_come_true(play(env, 4), "pixels")


def test_a_normalisation_that_changes_is_followed_at_once():
    normalise = norm([128], ["ram"])
    cast = envs.DTypeCastTransform(torch.uint8, torch.float32, ["ram"])
    env = with_tree(AtariEnv("Breakout", obs_type="ram"), cast, normalise, depth=2)
    _, data = go_on(env, env.reset(), 3)
    normalise.scale *= 2
    rollout, _ = go_on(env, data, 6)
    assert_leaves_come_true(rollout[:, 1:], "ram")


@pytest.mark.parametrize(("version", "options"), [(1, {}), (2, {}), (2, {"reduce_batch_dims": True})])
def test_running_statistics_are_read_and_never_updated(version, options):
    def make():
        return SerialEnv(2, cartpole), stack(2), vecnorm([*KEYS, "reward"], version, **options)

    base, *transforms = make()
    env = with_tree(base, *transforms)
    base, *others = make()
    plain = play(TransformedEnv(base, envs.Compose(*others)), 20)
    rollout = play(env, 20)
    torch.testing.assert_close(rollout["next", "observation"], plain["next", "observation"])
    torch.testing.assert_close(rollout["next", "reward"], plain["next", "reward"])
    transforms[-1].freeze()
    assert_leaves_come_true(play(env, 20, seed=1), "observation", atol=1e-4)


def test_renamed_and_nested_keys():
    old, new = [*KEYS, "reward"], [("agent", "sees"), ("agent", "gain")]
    env = with_tree(
        cartpole(),
        envs.RenameTransform(old, new, ["action"], [("agent", "move")]),
        envs.CatFrames(2, dim=-1, in_keys=[new[0]], out_keys=[("agent", "stack")]),
        envs.RewardScaling(0.0, 3.0, in_keys=[new[1]]),
        depth=2,
        observation_key=("agent", "stack"),
        tree_key=("agent", "futures"),
    )
    check_env_specs(env)
    names = {"reward": new[1], "action": ("agent", "move"), "tree": ("agent", "futures")}
    assert assert_leaves_come_true(play(env, 30), ("agent", "stack"), **names)


def test_nested_envs_and_transforms_inserted_later_count_and_later_transforms_do_not():
    env = with_tree(TransformedEnv(Walk(), stack()))
    env.reset()
    env.insert_transform(0, envs.SignTransform(["reward"]))
    env.append_transform(norm([6], out_keys=["normalised"]))
    env.append_transform(envs.StepCounter(5))
    check_env_specs(env)
    assert_leaves_come_true(play(env, 12), "observation")


class Cube(Transform):
    def _apply_transform(self, values):
        return values**3

    def _reset(self, tensordict, tensordict_reset):
        for key in set(self.in_keys) - {"reward"}:
            tensordict_reset[key] = self._apply_transform(tensordict_reset[key])
        return tensordict_reset


class Tally(Transform):
    calls = 0

    def _call(self, next_tensordict):
        self.calls += 1
        return next_tensordict


def shape_reward(data):
    if "reward" in data:
        data["reward"] = data["reward"] - data["observation"][..., :1].abs()
    return data


@pytest.mark.parametrize(
    ("make", "named", "message"),
    [
        (lambda: Cube(KEYS, KEYS), Cube, "Cube .* changes 'observation'"),
        (lambda: Cube(["reward"], ["reward"]), Cube, "Cube .* changes 'reward'"),
        (lambda: shape_reward, shape_reward, "shape_reward .* declares no out_keys"),
    ],
)
def test_an_unknown_transform_is_refused_until_it_is_declared(make, named, message):
    with pytest.raises(TypeError, match=message + f'.*leaf_transforms={{{named.__name__}: "apply"}}'):
        with_tree(Walk(), stack(), make()).reset()
    env = with_tree(Walk(), stack(), make(), depth=2, leaf_transforms={named: "apply"})
    assert_leaves_come_true(play(env, 20), "observation", atol=1e-3)


def test_a_skipped_transform_and_one_on_other_entries_never_see_the_leaves():
    tally = Tally()
    env = with_tree(
        Walk(), tally, Cube(KEYS, KEYS), observation_key="position", leaf_transforms={Tally: "skip"}
    )
    assert_leaves_come_true(play(env, 9), "position")
    assert tally.calls == 9


def test_a_subclass_of_a_known_transform_is_unknown():
    class Noisy(envs.RewardScaling):
        pass

    with pytest.raises(TypeError, match=r"Noisy .* changes 'reward'"):
        with_tree(Walk(), Noisy(0.0, 1.0)).reset()


@pytest.mark.parametrize(
    ("make", "transforms", "message"),
    [
        (cartpole, lambda: [envs.TimeMaxPool(KEYS, T=2)], "changes 'observation'"),
        (cartpole, lambda: [stack(), stack()], "a stack already"),
        (lambda: cartpole(categorical_action_encoding=False), lambda: [envs.DiscreteActionProjection(2, 3)],
         "changes the action"),
        (cartpole, lambda: [vecnorm(KEYS, 2, stateful=False)], "stateful=False"),
        (lambda: SerialEnv(2, cartpole), lambda: [norm([2, 4])], "across the batch"),
        (mdp, lambda: [envs.FrameSkipTransform(2)], "steps that branch"),
        (mdp, lambda: [envs.EndOfLifeTransform()], "cannot count those of TabularModel"),
    ],
)  # fmt: skip
def test_what_the_leaves_cannot_follow_is_refused(make, transforms, message):
    with pytest.raises(TypeError, match=message):
        assert with_tree(make(), *transforms(), observation_key="observation").observation_spec


def test_a_counter_is_not_taken_for_an_observation():
    rename = envs.RenameTransform(KEYS, ["features"])
    assert TreeView(with_tree(cartpole(), rename.clone()).reset()["tree"]).observations().shape == (2, 4)
    counted = with_tree(cartpole(), rename, envs.StepCounter())
    assert TreeView(counted.reset()["tree"]).observations().shape == (2, 4)
