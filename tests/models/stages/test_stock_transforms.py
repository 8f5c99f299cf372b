"""Each transform that TorchRL exports works before a tree's, or is refused with advice that works."""

import inspect
from dataclasses import dataclass, replace
from unittest import mock

import gymnasium
import pytest
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl import envs, record
from torchrl.data import Bounded, Categorical, Composite, Unbounded
from torchrl.data.vla import UniformActionTokenizer
from torchrl.envs import transforms
from torchrl.modules import LowLevelController

from tests.models.envs import Walk, ale, cartpole
from tests.models.stages.stock import TREES, Glide, Scene, SetUp, TwoAims, assert_followed
from tests.models.test_own_model import Opaque, WalkModel

pytestmark = pytest.mark.filterwarnings("ignore")

SEEN, ACTION, PIXELS = ["observation"], ["action"], ["pixels"]
DRAWN = {"candidates": 3}
NO_TRANSFORM = SetUp()


@dataclass(frozen=True)
class Refused:
    """`cure` is the set-up with the advice followed, unless that is to rewrite the env."""

    setup: SetUp
    words: str
    cure: SetUp | None


def steered(make, env=Glide):
    return SetUp(make, env, options=DRAWN)


def pictured(*makers):
    return SetUp(lambda: [envs.ToTensorImage(), *(make() for make in makers)], Scene, key="pixels")


def until_applied(kind, setup, reason):
    return Refused(setup, f'{reason}.*{kind.__name__}: "apply"', setup.ruled(kind, "apply"))


def until_moved(setup, reason):
    return Refused(setup, f"{reason}.*Put it after", setup.moved())


def joined(make, key):
    """Makes `key` a part of the observation."""
    return SetUp(lambda: [make(), envs.CatTensors([*SEEN, key], "joined", del_keys=False)], key="joined")


def frozen(kind):
    """With statistics that stay, since a leaf cannot know the next step's."""

    def make():
        normaliser = kind([*SEEN, "reward"], decay=0.9)
        env = envs.TransformedEnv(Walk(), normaliser)
        env.set_seed(0)
        torch.manual_seed(0)
        env.rollout(5, break_when_any_done=False)
        return normaliser.freeze().clone()

    return SetUp(make, checks={"atol": 1e-4})


class Fenced(Walk):
    """Has four actions, of which the third is never legal."""

    def __init__(self):
        super().__init__()
        self.action_spec = Categorical(4)
        mask = {"action_mask": Categorical(2, (4,), dtype=torch.bool)}
        self.observation_spec = self.observation_spec.clone().update(mask)

    def _at(self, position):
        mask = torch.tensor([True, True, False, True]).expand(*position.shape[:-1], 4)
        return super()._at(position).set("action_mask", mask.clone())


class Decoded(Walk):
    def obs_decoder(self, entries):
        return entries


def pendulum():
    return envs.GymEnv("Pendulum-v1")


def vector():
    members = [lambda: gymnasium.make("CartPole-v1")] * 2
    return envs.GymWrapper(
        gymnasium.vector.SyncVectorEnv(members, autoreset_mode="SameStep"), categorical_action_encoding=True
    )


def two_cartpoles():
    return envs.SerialEnv(2, cartpole)


def two_glides():
    return envs.SerialEnv(2, Glide)


def scaled(high):
    return Glide(high=high).append_transform(envs.ActionScaling())


def in_one_row():
    return envs.BatchSizeTransform(reshape_fn=lambda data: data.reshape(1, 2))


def squashed(key, **options):
    return transforms.ModuleTransform(module=TensorDictModule(nn.Tanh(), [key], [key]), **options)


def sequenced(kind):
    """With a model, for which the env's own kind of action does not matter."""
    return Refused(SetUp(kind, Glide, options={"model": WalkModel()}), f"a sequence.*{HELD}", None)


def controlled():
    policy = TensorDictModule(nn.Identity(), ["command"], ACTION)
    controller = LowLevelController(policy, Composite(command=Bounded(0, 1, (1,))))
    return envs.ClosedLoopMultiAction(controller, steps=2)


def curiosity():
    torch.manual_seed(0)
    return transforms.RNDTransform(nn.Linear(2, 2), nn.Linear(2, 2))


def past_one(entries):
    return entries["observation"][..., :1] > 1


HELD = "hold="
RANDOM = envs.ActionDiscretizer.SamplingStrategy.RANDOM
CASES = {
    "ActionChunkTransform": [SetUp(lambda: envs.ActionChunkTransform(2))],
    "ActionDiscretizer": [
        SetUp(lambda: envs.ActionDiscretizer(3), pendulum),
        SetUp(lambda: envs.ActionDiscretizer(2, categorical=False), lambda: Glide((2,))),
        Refused(
            SetUp(lambda: envs.ActionDiscretizer(3, sampling=RANDOM), Glide),
            "at random.*another sampling",
            SetUp(lambda: envs.ActionDiscretizer(3), Glide),
        ),
    ],
    "ActionMask": [SetUp(envs.ActionMask, Fenced)],
    "ActionScaling": [
        steered(lambda: envs.ActionScaling(standard_normal=False)),
        steered(envs.ActionScaling, lambda: envs.SerialEnv(2, pendulum)),
        Refused(
            steered(lambda: envs.ActionScaling(loc=[[0.0], [1.0]], scale=[[1.0], [2.0]]), two_glides),
            "each env's action alike.*inside each env",
            steered(list, lambda: envs.SerialEnv(2, [lambda: scaled(2.0), lambda: scaled(3.0)])),
        ),
    ],
    "ActionTokenizerTransform": [
        SetUp(lambda: envs.ActionTokenizerTransform(UniformActionTokenizer(3, low=-1.0, high=3.0)), Glide)
    ],
    "AutoResetTransform": [
        Refused(SetUp(env=lambda: Walk(auto_reset=True)), "without auto_reset=True", NO_TRANSFORM)
    ],
    "BatchSizeTransform": [
        SetUp(lambda: envs.BatchSizeTransform(batch_size=[2])),
        Refused(
            SetUp(in_one_row, two_cartpoles),
            "reshapes the batch.*Put it after",
            SetUp(env=two_cartpoles, after=in_one_row),
        ),
    ],
    "BinarizeReward": [SetUp(envs.BinarizeReward)],
    "CatFrames": [SetUp(lambda: envs.CatFrames(3, dim=-1, in_keys=SEEN))],
    "CatTensors": [SetUp(lambda: envs.CatTensors([*SEEN, "position"], "both", del_keys=False), key="both")],
    "ClipTransform": [
        SetUp(lambda: envs.ClipTransform([*SEEN, "reward"], low=-1.0, high=1.5)),
        steered(lambda: envs.ClipTransform(in_keys_inv=ACTION, low=-0.2, high=0.9)),
        SetUp(lambda: envs.ClipTransform(in_keys_inv=ACTION, low=1, high=2)),
    ],
    "ClosedLoopMultiAction": [Refused(steered(controlled), f"several steps.*{HELD}", None)],
    "Compose": [
        steered(lambda: envs.Compose(envs.ActionScaling(loc=1.0, scale=2.0), envs.RewardScaling(1.0, 2.0)))
    ],
    "ConditionalPolicySwitch": [
        Refused(
            SetUp(lambda: envs.ConditionalPolicySwitch(Walk().rand_action, past_one)), "inside the env", None
        )
    ],
    "ConditionalSkip": [Refused(SetUp(lambda: envs.ConditionalSkip(past_one)), "Leave it out", NO_TRANSFORM)],
    "DTypeCastTransform": [SetUp(lambda: envs.DTypeCastTransform(torch.float32, torch.float64))],
    "DeviceCastTransform": [SetUp(lambda: envs.DeviceCastTransform("cpu"))],
    "DiscreteActionProjection": [
        SetUp(lambda: envs.DiscreteActionProjection(3, 3), lambda: Walk(one_hot=True)),
        Refused(
            SetUp(lambda: envs.DiscreteActionProjection(3, 4), lambda: Walk(one_hot=True)),
            "at random.*Leave it out",
            SetUp(env=lambda: Walk(one_hot=True)),
        ),
    ],
    "DoneTransform": [SetUp(envs.DoneTransform)],
    "DoubleToFloat": [SetUp(envs.DoubleToFloat, lambda: Walk(dtype=torch.float64))],
    "DreamerDecoder": [
        Refused(
            SetUp(envs.DreamerDecoder, Decoded),
            'no out_keys.*DreamerDecoder: "skip"',
            SetUp(envs.DreamerDecoder, Decoded).ruled(envs.DreamerDecoder, "skip"),
        )
    ],
    "EndOfLifeTransform": [
        SetUp(
            envs.EndOfLifeTransform,
            lambda: ale(obs_type="ram", frame_skip=24, categorical_action_encoding=True),
            checks={"ends": "end-of-life"},
        )
    ],
    "ExcludeTransform": [SetUp(lambda: envs.ExcludeTransform("pixels"), Scene)],
    "ExpandAs": [
        until_applied(
            envs.ExpandAs,
            SetUp(lambda: envs.ExpandAs("position", "observation", "wide"), key="wide"),
            "'wide'",
        )
    ],
    "FiniteTensorDictCheck": [SetUp(envs.FiniteTensorDictCheck)],
    "FlattenAction": [steered(envs.FlattenAction, lambda: Glide((2, 2)))],
    "FlattenObservation": [pictured(lambda: envs.FlattenObservation(-3, -1))],
    "FrameSkipTransform": [
        steered(
            lambda: [envs.ClipTransform(in_keys_inv=ACTION, high=0.5), envs.FrameSkipTransform(2)], pendulum
        ),
        Refused(
            SetUp(lambda: [envs.VecNormV2(SEEN), envs.FrameSkipTransform(2)], cartpole),
            "before VecNormV2",
            None,
        ),
        Refused(
            SetUp(lambda: [envs.TerminateTransform(past_one), envs.FrameSkipTransform(2)], cartpole).ruled(
                envs.TerminateTransform, "apply"
            ),
            "before TerminateTransform",
            None,
        ),
        Refused(
            SetUp(lambda: envs.FrameSkipTransform(2), Opaque, options={"model": WalkModel()}),
            "same state",
            None,
        ),
        Refused(SetUp(lambda: envs.FrameSkipTransform(2)), "from the same state.*inside the env", None),
        Refused(
            steered(lambda: [envs.ActionScaling(), envs.FrameSkipTransform(2)], pendulum),
            "Put it before ActionScaling",
            steered(lambda: [envs.FrameSkipTransform(2), envs.ActionScaling()], pendulum),
        ),
    ],
    "GrayScale": [pictured(envs.GrayScale)],
    "Hash": [SetUp(lambda: envs.Hash(SEEN, ["hash"], hash_fn=lambda seen: seen.sum(-1, True).long()))],
    "InitTracker": [SetUp(envs.InitTracker)],
    "LastAction": [
        steered(envs.LastAction),
        Refused(
            replace(joined(envs.LastAction, "last_action"), env=Glide, options=DRAWN),
            "'last_action'.*Put it after",
            replace(
                joined(envs.LastAction, "last_action").moved(), env=Glide, options=DRAWN, key="observation"
            ),
        ),
    ],
    "LineariseRewards": [
        SetUp(lambda: envs.LineariseRewards(["reward"], weights=[0.5])),
        Refused(
            SetUp(lambda: envs.LineariseRewards(["reward"]), TwoAims), "several numbers.*inside the env", None
        ),
    ],
    "MacroPrimitiveTransform": [sequenced(envs.MacroPrimitiveTransform)],
    "MeanActionSelector": [
        Refused(
            replace(steered(envs.MeanActionSelector), key=("observation", "mean")),
            "Leave it out",
            steered(list),
        )
    ],
    "ModuleTransform": [
        until_applied(
            transforms.ModuleTransform,
            SetUp(lambda: squashed("reward")),
            "changes 'reward'",
        ),
        until_applied(
            transforms.ModuleTransform,
            steered(lambda: squashed("action", inverse=True)),
            "changes the action",
        ),
    ],
    "MultiAction": [
        Refused(steered(lambda: envs.MultiAction(reward_aggregation="sum")), f"several steps.*{HELD}", None)
    ],
    "NextObservationDelta": [SetUp(lambda: envs.NextObservationDelta(SEEN))],
    "NoopResetEnv": [SetUp(lambda: envs.NoopResetEnv(2, random=False), cartpole)],
    "ObservationNorm": [
        SetUp(lambda: envs.ObservationNorm(1.0, 2.0, in_keys=SEEN)),
        steered(lambda: envs.ObservationNorm(1.0, 2.0, in_keys=[], in_keys_inv=ACTION)),
    ],
    "PermuteTransform": [pictured(lambda: envs.PermuteTransform([-1, -3, -2], in_keys=PIXELS))],
    "PixelRenderTransform": [SetUp(lambda: record.PixelRenderTransform(["view"]), Scene)],
    "PolicyVersion": [SetUp(transforms.PolicyVersion)],
    "RNDTransform": [SetUp(after=curiosity)],
    "RandomTruncationTransform": [SetUp(lambda: [envs.StepCounter(), envs.RandomTruncationTransform(4, 6)])],
    "RemoveEmptySpecs": [SetUp(envs.RemoveEmptySpecs)],
    "RenameTransform": [SetUp(lambda: envs.RenameTransform(SEEN, ["sight"], ACTION, ["move"]), key="sight")],
    "RewardClipping": [SetUp(lambda: envs.RewardClipping(-1.0, 2.0))],
    "RewardScaling": [SetUp(lambda: envs.RewardScaling(1.0, 0.7))],
    "RewardSum": [SetUp(envs.RewardSum)],
    "SatelliteAttitudeTransform": [sequenced(envs.SatelliteAttitudeTransform)],
    "SelectTransform": [SetUp(lambda: envs.SelectTransform(*SEEN, "position"), Scene)],
    "SignTransform": [steered(lambda: envs.SignTransform(["reward"], in_keys_inv=ACTION))],
    "SqueezeTransform": [pictured(envs.GrayScale, lambda: envs.SqueezeTransform(-3, in_keys=PIXELS))],
    "Stack": [
        SetUp(
            lambda: [
                envs.ObservationNorm(1.0, 2.0, SEEN, ["far"]),
                envs.Stack([*SEEN, "far"], "both", dim=-2),
            ],
            key="both",
        ),
        Refused(
            SetUp(lambda: envs.Stack(SEEN, "row", dim=0, allow_positive_dim=True), key="row"),
            "a negative dim",
            SetUp(lambda: envs.Stack(SEEN, "row", dim=-2), key="row"),
        ),
    ],
    "StepCounter": [
        Refused(
            SetUp(lambda: envs.StepCounter(4, truncated_key="terminated")),
            'truncated_key="truncated"',
            SetUp(lambda: envs.StepCounter(4, truncated_key="truncated")),
        ),
        SetUp(envs.StepCounter),
        Refused(
            joined(envs.StepCounter, "step_count"),
            "'step_count'.*Put it after",
            SetUp(after=envs.StepCounter),
        ),
    ],
    "SuccessReward": [
        SetUp(lambda: envs.SuccessReward(scale=3.0), Scene),
        SetUp(lambda: envs.SuccessReward("terminated")),
    ],
    "TargetReturn": [SetUp(lambda: envs.TargetReturn(5.0, in_keys=["reward"], out_keys=["target"]))],
    "TensorDictPrimer": [SetUp(lambda: envs.TensorDictPrimer(hidden=Unbounded(2)))],
    "TensorDictRecorder": [SetUp(lambda: record.TensorDictRecorder("never written", skip_reset=True))],
    "TerminateTransform": [
        until_applied(
            envs.TerminateTransform, SetUp(lambda: envs.TerminateTransform(past_one)), "episodes end"
        ),
        Refused(
            SetUp(lambda: envs.TerminateTransform(lambda step: past_one(step).any())).ruled(
                envs.TerminateTransform, "apply"
            ),
            "1 flags for 2 leaves.*each row",
            None,
        ),
    ],
    "TimeMaxPool": [
        SetUp(lambda: envs.TimeMaxPool(SEEN, ["pooled"], T=2)),
        Refused(
            SetUp(lambda: envs.TimeMaxPool(SEEN, T=2)),
            "changes 'observation'.*Put it after",
            SetUp(after=lambda: envs.TimeMaxPool(SEEN, ["pooled"], T=2)),
        ),
    ],
    "Timer": [SetUp(envs.Timer)],
    "ToTensorImage": [pictured()],
    "TrajCounter": [SetUp(envs.TrajCounter)],
    "URScriptPrimitiveTransform": [sequenced(envs.URScriptPrimitiveTransform)],
    "UnaryTransform": [
        until_applied(
            envs.UnaryTransform,
            SetUp(lambda: envs.UnaryTransform(SEEN, SEEN, fn=torch.tanh)),
            "'observation'",
        ),
        Refused(
            steered(lambda: envs.UnaryTransform([], [], ACTION, ACTION, fn=torch.tanh)),
            "changes the action.*ModuleTransform",
            steered(lambda: squashed("action", inverse=True)).ruled(transforms.ModuleTransform, "apply"),
        ),
    ],
    "UnsqueezeTransform": [SetUp(lambda: envs.UnsqueezeTransform(-2, in_keys=SEEN))],
    "VecGymEnvTransform": [Refused(SetUp(env=vector), "with SerialEnv", SetUp(env=two_cartpoles))],
    "VecNorm": [frozen(envs.VecNorm)],
    "VecNormV2": [frozen(envs.VecNormV2)],
    "VideoRecorder": [SetUp(lambda: record.VideoRecorder(mock.Mock(), "play", skip=1), Scene, key="pixels")],
    "gSDENoise": [steered(envs.gSDENoise)],
}
LISTED = {
    "a base class": ["ObservationTransform", "RayTransform", "Transform"],
    "only for replay buffers": [
        "BurnInTransform",
        "MultiStepTransform",
        "NextStateReconstructor",
        "PolicyAgeFilter",
        "RandomCropTensorDict",
        "Reward2GoTransform",
    ],
    "needs torchvision": ["CenterCrop", "Crop", "Resize"],
    "downloads a model": ["R3MTransform", "Tokenizer", "VC1Transform", "VIPRewardTransform", "VIPTransform"],
    "needs torchcodec": ["DecodeVideoTransform"],
    "needs the MicroDuck robot's files": ["MicroDuckTaskSampler"],
    "needs a GPU": ["PinMemoryTransform"],
}


def cases_of(kind):
    return [
        pytest.param(name, case, id=f"{name}-{number}")
        for name, cases in CASES.items()
        for number, case in enumerate(cases)
        if isinstance(case, kind)
    ]


def test_each_exported_transform_has_an_entry():
    members = [member for module in (envs, transforms, record) for member in inspect.getmembers(module)]
    exported = {name for name, kind in members if inspect.isclass(kind) and issubclass(kind, envs.Transform)}
    assert sorted([*CASES, *(name for names in LISTED.values() for name in names)]) == sorted(exported)


@pytest.mark.parametrize(("name", "setup"), cases_of(SetUp))
def test_both_trees_follow_it(name, setup):
    assert name in {type(part).__name__ for part in setup.build().transform.modules()}
    for kind in TREES:
        assert_followed(setup, kind)


@pytest.mark.parametrize(("name", "case"), cases_of(Refused))
def test_it_is_refused_with_advice_that_works(name, case):
    for kind in TREES:
        with pytest.raises(TypeError, match=f"^{name} comes before .*{case.words}"):
            case.setup.build(kind).reset()
        if case.cure is not None:
            assert_followed(case.cure, kind)
