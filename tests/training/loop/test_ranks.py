import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.training.runs import REPLAYED, ROLLING, assert_same_run, newest, read_rows

FLAGS = [*REPLAYED, "--total-steps", "128", "--checkpoint-every", "64"]
WORKER = Path(__file__).with_name("rank_worker.py")


def two_ranks(*words, kill_at=""):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}", "--local-addr=127.0.0.1"]
    environment = os.environ | {"KILL_AT": kill_at, "OMP_NUM_THREADS": "1"}
    return subprocess.run(
        [*launcher, *address, *words],
        env=environment,
        capture_output=True,
        text=True,
        timeout=900,
        check=False,
    )


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    result = two_ranks(WORKER, "train", *FLAGS, "--out", folder)
    assert result.returncode == 0, result.stderr
    return folder


def test_two_ranks_share_a_rolling_tree_s_guide(tmp_path):
    result = two_ranks(WORKER, "train", *ROLLING, "--out", tmp_path)
    assert result.returncode == 0, result.stderr
    saved = newest(tmp_path)
    for rank in range(2):
        own = torch.load(tmp_path / f"rank{rank}.pt", weights_only=True)
        torch.testing.assert_close(own, saved["weights"], rtol=0, atol=0)
    assert not torch.equal(*(replay["steps"]["ram"] for replay in saved["replay"]))


def test_two_ranks_share_weights_and_survive_a_kill(whole, tmp_path, refused):
    for rank in range(2):
        own = torch.load(whole / f"rank{rank}.pt", weights_only=True)
        torch.testing.assert_close(own, newest(whole)["weights"], rtol=0, atol=0)
    for part in ("game", "pruning"):
        with pytest.raises(AssertionError):
            torch.testing.assert_close(*(state[part] for state in newest(whole)["ranks"]))
    assert [row["step"] for row in read_rows(whole / "metrics.csv")] == ["32", "64", "96", "128"]

    killed = two_ranks(WORKER, "train", *FLAGS, "--out", tmp_path, kill_at="1:96")
    assert killed.returncode != 0 and "SIGKILL" in killed.stderr
    assert newest(tmp_path)["step"] == 64
    assert "2 rank(s)" in refused("train", "--resume", tmp_path)

    resumed = two_ranks("-m", "torchrl_stm.training", "train", "--resume", tmp_path)
    assert resumed.returncode == 0, resumed.stderr
    assert_same_run(tmp_path, whole)
