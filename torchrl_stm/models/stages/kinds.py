"""Sorts TorchRL's own transforms by what they do to the entries that a tree reads."""

from torchrl import envs
from torchrl.envs import Transform
from torchrl.envs.transforms import PolicyVersion
from torchrl.record import TensorDictRecorder

# Classes are matched exactly, as a subclass can do anything.
# These map each entry by `_apply_transform`, and back by `_inv_apply_transform`, row by row.
PURE = {
    envs.ActionScaling,
    envs.BinarizeReward,
    envs.CenterCrop,
    envs.ClipTransform,
    envs.Crop,
    envs.DoubleToFloat,
    envs.DTypeCastTransform,
    envs.FlattenAction,
    envs.FlattenObservation,
    envs.GrayScale,
    envs.LineariseRewards,
    envs.ObservationNorm,
    envs.PermuteTransform,
    envs.Resize,
    envs.RewardClipping,
    envs.RewardScaling,
    envs.SignTransform,
    envs.SqueezeTransform,
    envs.SuccessReward,
    envs.ToTensorImage,
    envs.UnsqueezeTransform,
}
NORMALISERS = {envs.VecNorm, envs.VecNormV2}
# These change at most where an entry is, or its dtype.
MOVERS = {envs.DeviceCastTransform, envs.RenameTransform, envs.DoubleToFloat, envs.DTypeCastTransform}
# These are followed too, each in its own way.
STAGED = {
    envs.ActionDiscretizer,
    envs.ActionTokenizerTransform,
    envs.CatFrames,
    envs.CatTensors,
    envs.DiscreteActionProjection,
    envs.FrameSkipTransform,
    envs.Stack,
}
# These declare no out_keys, write the ends or see the action, and yet change nothing that a tree reads.
BOOKKEEPING = {
    envs.ActionMask,
    envs.BatchSizeTransform,
    envs.DoneTransform,
    envs.EndOfLifeTransform,
    envs.ExcludeTransform,
    envs.FiniteTensorDictCheck,
    envs.gSDENoise,
    envs.InitTracker,
    envs.NoopResetEnv,
    envs.PinMemoryTransform,
    envs.RandomTruncationTransform,
    envs.RemoveEmptySpecs,
    envs.SelectTransform,
    envs.StepCounter,
    envs.TensorDictPrimer,
    envs.Timer,
    PolicyVersion,
    TensorDictRecorder,
}

_HOLD = "Leave it out: the tree's hold= plans several steps of one action."


def has_own_steps(transform: envs.Compose) -> bool:
    """Whether a subclass does more to a step than its parts do, as `VIPRewardTransform` does."""
    kind = type(transform)
    overrides = any(getattr(kind, hook) is not getattr(envs.Compose, hook) for hook in ("_step", "_inv_call"))
    return overrides and kind is not envs.ActionChunkTransform


def obstacle(transform: Transform) -> tuple[str, str] | None:
    """What it does that no tree can follow, before or after it, and what to do instead."""
    match transform:
        case envs.MultiAction():
            return "takes several steps for one action", _HOLD
        case envs.MacroPrimitiveTransform():
            return "turns one action into a sequence", _HOLD
        case envs.ConditionalSkip():
            return "leaves steps out", "Leave it out."
        case envs.ConditionalPolicySwitch():
            return "lets another policy take steps", "Play that policy's turn inside the env's own step."
        case envs.AutoResetTransform():
            return "hides the state in which an episode ends", "Make the env without auto_reset=True."
        case envs.VecGymEnvTransform():
            return "belongs to a vector env that resets itself", "Batch single envs with SerialEnv."
        case envs.MeanActionSelector():
            return "changes the action and the observation into beliefs", "Leave it out."
        case envs.DiscreteActionProjection() if transform.max_actions > transform.num_actions_effective:
            return "changes the action at random", "Leave it out: the actor picks only the env's own actions."
        case envs.ActionDiscretizer() if transform.sampling == transform.SamplingStrategy.RANDOM:
            return "changes the action at random", "Give it another sampling, such as the default."
        case envs.StepCounter(max_steps=int()) | envs.RandomTruncationTransform() if (
            transform.truncated_key == "terminated"
        ):
            return "terminates episodes by their length", 'Give it truncated_key="truncated".'
    return None
