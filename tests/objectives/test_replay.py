import multiprocessing
import pickle
import threading
import tracemalloc

import cloudpickle
import pytest
import torch
from tensordict import assert_allclose_td
from torchrl.collectors import MultiSyncCollector
from torchrl.data import (
    LazyMemmapStorage,
    LazyTensorStorage,
    ListStorage,
    ReplayBuffer,
    ReplayBufferEnsemble,
    SliceSampler,
    TensorDictReplayBuffer,
)
from torchrl.envs import Compose, TransformedEnv

from torchrl_stm import AtariEnv, CompactTrees, TabularEnv, TreeExpansionTransform
from torchrl_stm.objectives import compression


class CountingStorage(LazyTensorStorage):
    write_count = 0

    def set(self, cursor, data, **options):
        self.write_count += 1
        super().set(cursor, data, **options)


def buffer_over(storage, **options):
    return TensorDictReplayBuffer(storage=storage, transform=CompactTrees(storage), **options)


def tree_env(depth=2):
    mdp = TabularEnv(torch.rand(9, 2, 9).softmax(-1), torch.rand(9, 2))
    return TransformedEnv(mdp, TreeExpansionTransform(depth))


def numbered_steps(count, depth=2):
    steps = tree_env(depth).rollout(count)
    steps.names = None
    for key in "tree", ("next", "tree"):  # so that no two trees are alike
        steps[key]["rewards"] = steps[key]["rewards"] + torch.rand(count, 1)
    return steps.set("number", torch.arange(count))


def assert_restored(sample, steps):
    for key in "tree", ("next", "tree"):
        assert_allclose_td(sample[key], steps[sample["number"]][key], rtol=0, atol=0)


@pytest.mark.parametrize("kind", [LazyTensorStorage, LazyMemmapStorage, ListStorage])
def test_trees_come_back_whole_and_overwritten_ones_are_freed(kind):
    steps, buffer, sizes = numbered_steps(200), buffer_over(kind(20), batch_size=16), []
    for part in steps.split(8):
        buffer.extend(part)
        assert_restored(buffer.sample(), steps)
        sizes.append(buffer.transform[0].nbytes)
    assert "frames" in steps["tree"] and "frames" in steps["next", "tree"]
    assert sizes[-1] < 1.3 * sizes[4]
    buffer.add(steps[0])
    assert_restored(buffer[0], steps)


def test_slices_of_held_atari_trees_take_a_small_share_of_their_size():
    env = TransformedEnv(AtariEnv("Breakout", num_envs=2), TreeExpansionTransform(6, hold=6))
    steps = (
        env.rollout(12).select("tree", "action", ("next", "done")).set("number", torch.arange(24).view(2, 12))
    )
    buffer = buffer_over(LazyTensorStorage(24, ndim=2), sampler=SliceSampler(slice_len=4), batch_size=8)
    tracemalloc.start()
    buffer.extend(steps)
    held = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, compression.__file__)])
    tracemalloc.stop()
    assert 0 < sum(trace.size for trace in held.traces) < steps["tree"].bytes() / 30
    sample = buffer.sample()
    assert (sample["number"].view(2, 4).diff() == 1).all()
    assert torch.equal(sample["tree", "frames"], steps["tree", "frames"].flatten(0, 1)[sample["number"]])
    assert buffer.transform[0].nbytes < steps["tree"].bytes() / 50


@pytest.mark.parametrize("route", ["state_dict", "dumps", "pickle"])
def test_a_saved_buffer_has_its_trees_and_goes_on(route, tmp_path):
    steps = numbered_steps(24)
    saved, loaded = (buffer_over(LazyTensorStorage(16), batch_size=32) for _ in range(2))
    saved.extend(steps[:12])
    if route == "state_dict":
        loaded.load_state_dict(saved.state_dict())
    elif route == "dumps":
        saved.dumps(tmp_path)
        loaded.loads(tmp_path)
    else:
        loaded = pickle.loads(pickle.dumps(saved))
    for part in steps[12:].split(4):
        loaded.extend(part)
        assert_restored(loaded[:], steps)


@pytest.mark.parametrize("serializer", [pickle, cloudpickle])
def test_storage_subclass_keeps_its_overrides_and_is_picklable(serializer):
    steps, storage = numbered_steps(12), CountingStorage(8)
    buffer = buffer_over(storage)
    buffer.extend(steps[:4])
    assert isinstance(storage, CountingStorage) and not {"set", "get"} & vars(storage).keys()
    assert len(serializer.loads(serializer.dumps(storage.as_dataset()))) == 4
    loaded = serializer.loads(serializer.dumps(buffer))
    loaded.extend(steps[4:])
    assert (storage.write_count, loaded.storage.write_count) == (1, 2)
    assert loaded.storage[:]["tree"].dtype == torch.int64
    assert_restored(loaded[:], steps)


def test_misuse_is_named():
    buffer = buffer_over(LazyTensorStorage(16))
    with pytest.raises(KeyError, match="no 'tree' entry"):
        buffer.extend(numbered_steps(2).select("action"))
    buffer.extend(numbered_steps(2))
    with pytest.raises(ValueError, match="same env and tree settings"):
        buffer.extend(numbered_steps(2, depth=1))
    assert len(buffer[:]) == 2
    with pytest.raises(TypeError, match="storage must be"):
        CompactTrees(buffer)


def test_a_storage_that_is_not_the_buffers_or_holds_whole_trees_is_refused():
    steps = numbered_steps(2)
    buffer = TensorDictReplayBuffer(
        storage=LazyTensorStorage(4), transform=CompactTrees(LazyTensorStorage(4))
    )
    with pytest.raises(ValueError, match="storage of the replay buffer that it is in"):
        buffer.extend(steps)
    buffer = buffer_over(LazyTensorStorage(4))
    buffer.set_storage(LazyTensorStorage(4))
    with pytest.raises(ValueError, match="storage of the replay buffer that it is in"):
        buffer.extend(steps)
    buffer = TensorDictReplayBuffer(storage=LazyTensorStorage(4))
    buffer.extend(steps)
    with pytest.raises(ValueError, match="written without CompactTrees"):
        buffer.append_transform(CompactTrees(buffer.storage)).extend(steps)
    assert buffer.write_count == 2
    assert_restored(buffer[:], steps)


def test_a_tree_that_is_also_the_next_steps_is_kept_once():
    steps, sizes = numbered_steps(20), []
    steps["next", "tree"] = steps["tree"].roll(-1, 0)
    for stored in steps, steps.exclude(("next", "tree")):
        (buffer := buffer_over(LazyTensorStorage(20))).extend(stored)
        sizes.append(buffer.transform[0].nbytes)
    assert sizes[0] == sizes[1] > 0


def test_buffers_that_share_a_storage_share_its_trees():
    steps, storage = numbered_steps(40), LazyTensorStorage(8)
    writer, reader = buffer_over(storage), buffer_over(storage, batch_size=8)
    for part in steps.split(4):
        writer.extend(part)
        assert_restored(reader.sample(), steps)


def test_each_buffer_of_an_ensemble_may_have_one():
    steps, members = numbered_steps(16), [buffer_over(LazyTensorStorage(8)) for _ in range(2)]
    for member, part in zip(members, steps.split(8), strict=True):
        member.extend(part)
    ensemble = ReplayBufferEnsemble(*members, batch_size=8, sample_from_all=True)
    assert_restored(ensemble.sample().contiguous(), steps)
    with pytest.raises(TypeError, match="ensemble"):
        CompactTrees(ensemble.storage)


def test_a_buffer_takes_a_list_of_steps():
    steps, storage = numbered_steps(6), ListStorage(4)
    buffer = ReplayBuffer(storage=storage, transform=CompactTrees(storage))
    buffer.extend(list(steps))
    assert buffer[:]["number"].tolist() == [4, 5, 2, 3]
    assert_restored(buffer[:], steps)


@pytest.mark.parametrize("kind", [LazyTensorStorage, ListStorage])
def test_a_tree_outlives_its_place_while_another_thread_reads_it(kind):
    steps, storage, samples = numbered_steps(40), kind(4), []
    has_read, is_overwritten = threading.Event(), threading.Event()

    def collate(batch):
        has_read.set()
        assert is_overwritten.wait(60)
        return torch.stack(batch) if isinstance(batch, list) else batch

    buffer = buffer_over(storage, collate_fn=collate)
    buffer.extend(steps[:4])
    reader = threading.Thread(target=lambda: samples.append(buffer.sample(8)))
    reader.start()
    assert has_read.wait(60)
    for part in steps[4:].split(4):
        buffer.extend(part)
    is_overwritten.set()
    reader.join()
    assert samples[0]["number"].max() < 4
    assert_restored(samples[0], steps)


def test_steps_that_one_thread_is_slow_to_write_keep_their_trees():
    steps, storage = numbered_steps(40), LazyTensorStorage(8)
    is_slow, may_go_on = threading.Event(), threading.Event()

    def stall(batch):
        if batch["number"][0] == 0:
            is_slow.set()
            assert may_go_on.wait(60)
        return batch

    buffer = TensorDictReplayBuffer(storage=storage).append_transform(stall, invert=True)
    buffer.append_transform(CompactTrees(storage))
    writer = threading.Thread(target=buffer.extend, args=[steps[:4]])
    writer.start()
    assert is_slow.wait(60)
    for part in steps[4:].split(4):
        buffer.extend(part)
    may_go_on.set()
    writer.join()
    assert set(buffer[:]["number"].tolist()) == {0, 1, 2, 3, 36, 37, 38, 39}
    assert_restored(buffer[:], steps)


def read_then_write(buffer, steps, answers):
    answers.put(bool((buffer[:]["tree"] == steps[:4]["tree"]).all()))
    try:
        buffer.extend(steps[4:])
        answers.put("written")
    except RuntimeError as error:
        answers.put(str(error))


@pytest.mark.parametrize("shared", [False, True])
def test_a_second_process_may_read_but_not_write(shared):
    steps, context = numbered_steps(8), multiprocessing.get_context("fork")
    buffer, answers = buffer_over(LazyMemmapStorage(8, auto_cleanup=False), shared=shared), context.Queue()
    buffer.extend(steps[:4])
    child = context.Process(target=read_then_write, args=(buffer, steps, answers))
    child.start()
    assert answers.get(timeout=60) is True
    assert "Another process has written to this buffer. CompactTrees" in answers.get(timeout=60)
    child.join()
    buffer.extend(steps[4:])
    assert buffer[:]["number"].tolist() == list(range(8))
    assert_restored(buffer[:], steps)
    buffer.storage.cleanup()


@pytest.mark.parametrize("shared", [False, True])
def test_a_collector_whose_workers_would_write_is_refused_at_once(shared):
    buffer = buffer_over(LazyTensorStorage(8), shared=shared)
    with pytest.raises(RuntimeError, match=r"workers would write to the buffer\. CompactTrees"):
        MultiSyncCollector([tree_env] * 2, frames_per_batch=4, replay_buffer=buffer)


def test_a_storage_that_was_loaded_without_its_trees_gives_no_others():
    saved, loaded = (buffer_over(LazyTensorStorage(4)) for _ in range(2))
    saved.extend(numbered_steps(4))
    loaded.extend(numbered_steps(4))
    loaded.storage.load_state_dict(saved.storage.state_dict())
    with pytest.raises(RuntimeError, match="loaded without the rest"):
        loaded[:]


def test_two_trees_of_a_step_may_each_have_one():
    steps, storage = numbered_steps(24), LazyTensorStorage(8)
    steps["small"] = numbered_steps(24, depth=1)["tree"]
    both = Compose(CompactTrees(storage), CompactTrees(storage, tree_key="small"))
    buffer = TensorDictReplayBuffer(storage=storage, transform=both)
    for part in steps.split(4):
        buffer.extend(part)
    assert storage[:]["small"].dtype == torch.int64
    assert (buffer[:].exclude("index") == steps[16:]).all()
