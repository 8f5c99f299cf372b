import errno
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure

from tests.training.runs import (
    EVENTFUL,
    REPLAYED,
    ROLLING,
    SMALL,
    assert_same_run,
    command,
    newest,
    read_rows,
)
from torchrl_stm.training import TrainingError
from torchrl_stm.training.learners.ppo import PPOLearner
from torchrl_stm.training.loop import opening
from torchrl_stm.training.store.checkpoints import checkpoint_paths, load_checkpoint, save_checkpoint


def test_a_kill_at_any_write_resumes_to_the_same_run(tmp_path, monkeypatch):
    """A copy of the folder at some moment is what a kill at that moment leaves."""
    live, moments = tmp_path / "live", {}
    short = ["--total-steps", "24", "--rollout-steps", "4", "--checkpoint-every", "16", "--log-every", "8"]
    # Drawing would be most of this test's time.
    monkeypatch.setattr(opening, "plot_learning_curve", lambda _: Figure(figsize=(1, 1)))

    def copy_folder(_descriptor):
        if (live / "settings.json").exists():
            sizes = frozenset((path, path.stat().st_size) for path in live.rglob("*"))
            if sizes not in moments:
                moments[sizes] = shutil.copytree(live, tmp_path / str(len(moments)))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", copy_folder)
        command("train", *EVENTFUL, *short, "--max-num-frames-per-episode", "20", "--out", live)
    assert len(moments) > 12
    for folder in moments.values():
        if (folder / "metrics.csv").exists():
            with (folder / "metrics.csv").open("a") as table:
                table.write("1")  # The start of a row's step.
        command("train", "--resume", folder)
        assert_same_run(folder, live)
        assert (folder / "learning_curve.png").exists()


@pytest.mark.parametrize("preset", [REPLAYED, ROLLING], ids=["ppo", "rolling"])
def test_a_real_kill_resumes_to_the_same_run(preset, tmp_path, capfd):
    flags = [*preset, "--total-steps", "160", "--threads", str(torch.get_num_threads())]
    killed = tmp_path / "killed"
    command("train", *flags, "--out", tmp_path / "whole")
    capfd.readouterr()
    process = subprocess.Popen(
        [sys.executable, "-m", "torchrl_stm.training", "train", *flags, "--out", killed]
    )
    try:
        while not (killed / "metrics.csv").exists() or len(read_rows(killed / "metrics.csv")) < 3:
            assert process.poll() is None
            time.sleep(0.01)
    finally:
        process.kill()
    assert process.wait() == -signal.SIGKILL and newest(killed)["step"] < 160
    # That was a new process, and the first run had filled the compiler's cache.
    said = capfd.readouterr().err
    assert "from step 0" in said and "Compiling" not in said
    command("train", "--resume", killed)
    assert_same_run(killed, tmp_path / "whole")


def at_step(monkeypatch, step, action):
    """Calls `action(learner, batch)` before the update of the batch that follows `step`."""
    measure = PPOLearner.measure

    def hooked(learner, batch):
        measure(learner, batch)
        if learner.run.step == step:
            action(learner, batch)
        return batch

    monkeypatch.setattr(PPOLearner, "measure", hooked)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_after_the_batch(number, finished_run, tmp_path, monkeypatch, refused):
    handler = signal.getsignal(number)
    at_step(monkeypatch, 32, lambda *_: signal.raise_signal(number))
    assert "--resume" in refused("train", *EVENTFUL, "--out", tmp_path, code=128 + number)
    assert newest(tmp_path)["step"] == 48 and signal.getsignal(number) == handler
    command("train", *EVENTFUL, "--resume", tmp_path)
    assert_same_run(tmp_path, finished_run)


@pytest.mark.parametrize("broken", ["advantage", "value_target", "weights"])
def test_a_value_that_is_not_finite_stops_the_run_unsaved(
    broken, finished_run, tmp_path, monkeypatch, refused
):
    def poison(learner, batch):
        tensor = learner.actor.leaf_net.hidden.weight.data if broken == "weights" else batch[broken]
        tensor[0, 0] = torch.nan

    with monkeypatch.context() as patch:
        at_step(patch, 48, poison)
        assert "not finite" in refused("train", *EVENTFUL, "--out", tmp_path, code=1)
    assert newest(tmp_path)["step"] == 32
    command("train", "--resume", tmp_path)
    assert_same_run(tmp_path, finished_run)


@pytest.mark.parametrize("flags", [[*SMALL, "--preset", "on-policy"], EVENTFUL, REPLAYED, ROLLING])
def test_a_diverging_run_ends_with_a_message(flags, tmp_path, refused):
    assert "not finite" in refused("train", *flags, "--learning-rate", "1e30", "--out", tmp_path, code=1)
    assert newest(tmp_path)["step"] == 0


def test_weights_that_are_not_finite_are_never_written(finished_run, tmp_path):
    checkpoint = newest(finished_run)
    checkpoint["weights"]["log_beta"].fill_(torch.inf)
    with pytest.raises(TrainingError, match="not finite"):
        save_checkpoint(tmp_path, checkpoint, keep=2)
    assert not list(tmp_path.iterdir())


def test_a_write_that_runs_out_of_space_keeps_the_last_checkpoint(
    finished_run, tmp_path, monkeypatch, refused
):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        with monkeypatch.context() as patch:
            at_step(patch, 48, lambda *_: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1])))
            message = refused("train", *EVENTFUL, "--out", tmp_path, code=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert os.strerror(errno.EFBIG) in message and "step-000000000032.pt" in message
    assert len(list((tmp_path / "checkpoints").iterdir())) == 2
    command("train", "--resume", tmp_path)
    assert_same_run(tmp_path, finished_run)


def flip_a_weight(content, checkpoint):
    position = content.index(checkpoint["weights"]["network.hidden.weight"].numpy().tobytes())
    return content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :]


@pytest.mark.parametrize("damage", [lambda c, _: c[: len(c) // 2], lambda c, _: b"", flip_a_weight])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(damage, run_copy, finished_run, capsys):
    path = checkpoint_paths(run_copy / "checkpoints")[0]
    path.write_bytes(damage(path.read_bytes(), newest(run_copy)))
    command("train", "--resume", run_copy)
    assert f"warning: {path}" in capsys.readouterr().err
    assert_same_run(run_copy, finished_run)


def test_without_a_usable_checkpoint_the_metrics_are_kept(run_copy, refused):
    before = (run_copy / "metrics.csv").read_bytes()
    for path in checkpoint_paths(run_copy / "checkpoints"):
        path.write_bytes(b"junk")
    assert "is intact" in refused("train", "--resume", run_copy)
    shutil.rmtree(run_copy / "checkpoints")
    assert "no checkpoint" in refused("train", "--resume", run_copy)
    assert (run_copy / "metrics.csv").read_bytes() == before


def test_a_newer_format_or_a_pickled_object_is_refused(run_copy, refused):
    path, checkpoint = checkpoint_paths(run_copy / "checkpoints")[0], newest(run_copy)
    torch.save(checkpoint | {"format": 2}, path)
    assert "format 2" in refused("train", "--resume", run_copy)
    torch.save(checkpoint | {"extra": Path("object")}, path)
    assert "more than plain data" in refused("eval", path)


def test_a_resume_cannot_change_the_experiment(run_copy, finished_run, refused):
    assert "--depth cannot change" in refused("train", "--resume", run_copy, "--depth", "2")
    settings = run_copy / "settings.json"
    settings.write_text(settings.read_text().replace('"seed": 0', '"seed": 1'))
    assert "--seed cannot change" in refused("train", "--resume", run_copy)
    assert_same_run(run_copy, finished_run)


def test_a_finished_run_can_be_extended(tmp_path):
    command("train", *SMALL, "--total-steps", "32", "--out", tmp_path / "extended")
    command("train", "--resume", tmp_path / "extended", "--total-steps", "64")
    command("train", *SMALL, "--out", tmp_path / "whole")
    assert_same_run(tmp_path / "extended", tmp_path / "whole")


def test_a_checkpoint_holds_no_tree(tmp_path):
    sizes = []
    for depth in ("1", "4"):
        command("train", *SMALL, "--depth", depth, "--total-steps", "16", "--out", tmp_path / depth)
        path = checkpoint_paths(tmp_path / depth / "checkpoints")[0]
        assert torch.load(path, weights_only=True).keys() == load_checkpoint(path).keys()
        sizes.append(path.stat().st_size)
    assert abs(sizes[0] - sizes[1]) < 84 * 84
