"""A buffer with `CompactTrees` and a plain one get the same random calls, and must answer alike."""

import copy
import functools
import pickle
import random

import pytest
import torch
from tensordict import TensorDictBase
from torchrl import data, envs
from torchrl.data.replay_buffers import sample_units
from torchrl.envs.transforms.rb_transforms import PolicyAgeFilter

from torchrl_stm import CompactTrees, TabularEnv, TreeExpansionTransform

SIZE, STEPS = 12, 400
SAVES = ("state_dict", "dumps", "pickle", "deepcopy", "go_back")


@functools.cache
def all_steps(lanes):
    """No two trees are alike."""
    torch.manual_seed(0)
    mdp = TabularEnv(torch.rand(9, 2, 9).double().softmax(-1), torch.rand(9, 2).double())
    first = mdp.append_transform(TreeExpansionTransform(1)).rollout(8)
    shape = (lanes, STEPS) if lanes else (STEPS,)
    steps = first[torch.randint(8, shape)].clone()
    steps.names = None
    for key in "tree", ("next", "tree"):
        steps[key]["rewards"].normal_()
    steps["next", "done"] = torch.rand(*shape, 1) < 0.1
    return steps.update(
        {"rank": torch.rand(shape), "policy_version": (torch.arange(STEPS) % 3).expand(shape)}
    )


def count_leaves(steps):
    return steps.set("leaves", (steps["tree", "probabilities"] > 0).sum((-2, -1)))


def multi_step():
    return envs.MultiStepTransform(3, 0.9)


def to_float():
    return envs.DoubleToFloat()


def renaming():
    return envs.RenameTransform(["rank"], ["seen"], ["stored"], ["policy_version"])


def slices(kind=data.SliceSampler, *arguments):
    return lambda: kind(*arguments, slice_len=2, strict_length=False)


CASES = {
    "tensors": {},
    "memmap": {"storage": data.LazyMemmapStorage, "saves": ("state_dict", "dumps", "go_back")},
    "consolidated": {"storage": functools.partial(data.LazyTensorStorage, consolidated=True), "saves": ()},
    "list": {"storage": data.ListStorage, "saves": ("state_dict", "pickle", "go_back")},
    "lazy stack": {"storage": data.LazyStackStorage, "saves": ("pickle",)},
    "compressed list": {"storage": data.CompressedListStorage, "saves": ("pickle",)},
    "envs side by side": {
        "storage": functools.partial(data.LazyTensorStorage, ndim=2),
        "lanes": 2,
        "buffer": data.ReplayBuffer,
    },
    "a row in each place": {"lanes": 2, "rows": True},
    "no tensordict buffer": {"buffer": data.ReplayBuffer},
    "without replacement": {"sampler": data.SamplerWithoutReplacement},
    "slices": {"sampler": slices()},
    "slices without replacement": {"sampler": slices(data.SliceSamplerWithoutReplacement)},
    "sequences": {"sample_unit": sample_units.Sequence(3)},
    "consumed": {"consume_after_n_samples": 1},
    "best kept": {"writer": lambda: data.TensorDictMaxValueWriter(rank_key="rank"), "saves": ("dumps",)},
    "shared": {"shared": True, "saves": ("state_dict", "dumps", "go_back")},
    "delayed": {"delayed_init": True},
    "multi-step first": {"before": multi_step},
    "multi-step last": {"after": multi_step},
    "filter first": {"before": lambda: PolicyAgeFilter(2, 1), "buffer": data.ReplayBuffer},
    "cast first": {"before": to_float},
    "cast last": {"after": to_float},
    "renaming first": {"before": renaming},
    "reader of trees first": {"before": lambda: count_leaves},
}


def make(compact, storage=data.LazyTensorStorage, buffer=data.TensorDictReplayBuffer, **options):
    storage, before, after = storage(SIZE), options.pop("before", None), options.pop("after", None)
    parts = [before and before(), CompactTrees(storage) if compact else None, after and after()]
    transform = envs.Compose(*(part for part in parts if part is not None))
    return buffer(storage=storage, transform=transform, batch_size=4, **options)


def assert_same(found, expected):
    if not isinstance(expected, TensorDictBase):
        assert torch.equal(torch.as_tensor(found), torch.as_tensor(expected))
        return
    found, expected = (steps.exclude("index") for steps in (found, expected))
    assert found.shape == expected.shape
    assert set(found.keys(True, True)) == set(expected.keys(True, True))
    for key, entry in expected.items(True, True):
        assert found[key].dtype == entry.dtype and torch.equal(found[key], entry), key


def trees_of(buffer):
    return next(part for part in buffer.transform if isinstance(part, CompactTrees))


def saved_and_loaded(buffer, route, new, folder):
    if route == "pickle":
        return pickle.loads(pickle.dumps(buffer))
    if route == "deepcopy":
        return copy.deepcopy(buffer)
    if route == "dumps":
        buffer.dumps(folder)
        new.loads(folder)
    else:
        new.load_state_dict(copy.deepcopy(buffer.state_dict()))
    return new


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES)
def test_it_holds_what_a_plain_buffer_does(case, tmp_path):
    options = dict(CASES[case])
    saves, lanes, rows = options.pop("saves", SAVES), options.pop("lanes", 0), options.pop("rows", False)
    steps, rng = all_steps(lanes), random.Random(case)
    steps, lanes = (steps.transpose(0, 1), 0) if rows else (steps, lanes)
    buffers, earlier, cursor = [make(compact, **options) for compact in (True, False)], None, 0

    takes_single_steps = "multi-step" not in case and "filter" not in case  # A plain buffer would not.

    def take(count):
        nonlocal cursor
        cursor += count
        return steps[:, cursor - count : cursor] if lanes else steps[cursor - count : cursor]

    def on_both(call):
        results, seed = [], rng.randrange(2**31)
        for buffer in buffers:
            torch.manual_seed(seed)
            results.append(call(buffer))
        if results[1] is not None:
            assert_same(*results)

    calls = (
        ["extend"] * 10 + ["add", "sample", "sample", "index", "overwrite"] * 2 + ["empty", *saves, *saves]
    )
    for turn, call in enumerate(["extend", *rng.sample(calls, len(calls))]):
        if call == "extend" or not len(buffers[1]):
            batch = take(rng.choice([2 - takes_single_steps, 2, 5, 5, SIZE // max(lanes, 1)]))
            on_both(lambda buffer, batch=batch: buffer.extend(batch.clone()))
        elif call == "add" and not lanes and takes_single_steps:
            step = take(1)[0]
            on_both(lambda buffer, step=step: buffer.add(step.clone()))
        elif call == "sample":
            on_both(lambda buffer: buffer.sample())
        elif call == "index" and not lanes:
            on_both(lambda buffer: buffer[0])
        elif call == "overwrite" and not lanes and takes_single_steps:
            step = take(1)[0]
            if (index := buffers[1].storage[0].get("index", None)) is not None:
                step = step.clone().set("index", index.clone())
            on_both(lambda buffer, step=step: buffer.__setitem__(0, step.clone()))
        elif call == "empty":
            on_both(lambda buffer: buffer.empty())
            assert trees_of(buffers[0]).nbytes == 0
        elif call == "go_back":
            for buffer, state in zip(buffers, earlier, strict=True) if earlier else ():
                buffer.load_state_dict(state)
            earlier = [copy.deepcopy(buffer.state_dict()) for buffer in buffers]
        elif call in SAVES:
            buffers = [
                saved_and_loaded(buffer, call, make(compact, **options), tmp_path / f"{turn}{compact}")
                for buffer, compact in zip(buffers, (True, False), strict=True)
            ]
        assert len(buffers[0]) == len(buffers[1])
        if len(buffers[1]):
            # Not a slice, through which the plain buffer's transforms would change its storage.
            on_both(lambda buffer: buffer[:] if lanes else buffer[torch.arange(len(buffer.storage))])
            assert isinstance(buffers[0].storage[0]["tree"], torch.Tensor), "the storage holds whole trees"
    assert cursor > 2 * SIZE / max(lanes, 1)
