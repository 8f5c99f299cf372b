"""`format_1` is a run as release 0.1 wrote it. Later releases must go on reading it: never write it again."""

import json
import shutil
from pathlib import Path

import torch

from tests.training.runs import command, newest, read_rows
from torchrl_stm.training import load_agent

RUN = Path(__file__).with_name("format_1")


def test_its_policy_is_unchanged():
    agent = load_agent(RUN, device="cpu")
    pixels = (torch.arange(4 * 84 * 84) % 251).to(torch.uint8).view(1, 4, 84, 84)
    expected = json.loads((RUN / "expected.json").read_text())
    torch.testing.assert_close(agent.actor.leaf_net(pixels), torch.tensor(expected["scores"]))
    torch.testing.assert_close(agent.actor.beta, torch.tensor(expected["beta"]))


def test_it_resumes_in_the_middle_of_its_game(tmp_path):
    folder = shutil.copytree(RUN, tmp_path / "run")
    command("train", "--resume", folder, "--total-steps", "64")
    assert [row["step"] for row in read_rows(folder / "metrics.csv")] == ["16", "32", "48", "64"]
    # Its games are cut off after 40 steps, and it was saved after 32.
    assert [row["step"] for row in read_rows(folder / "games.csv")] == ["40"]
    assert {int(moments["step"]) for moments in newest(folder)["optimizer"].values()} == {8}


def test_it_goes_on_without_the_options_that_it_does_not_name(tmp_path):
    folder = shutil.copytree(RUN, tmp_path / "run")
    command("train", "--resume", folder, "--total-steps", "48")
    agent = load_agent(folder, device="cpu")
    assert (agent.settings.terminal_reward, agent.settings.subtract_background) == (0, False)
    assert agent.actor.leaf_net.background is None
