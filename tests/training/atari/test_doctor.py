import importlib
import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
import torch

from tests.training.runs import command


def test_a_healthy_installation_passes(capsys):
    command("doctor", "--device", "cpu", "--game", "pong")
    report = capsys.readouterr().out
    assert re.search(rf"^torch +{re.escape(torch.__version__.split('+')[0])}", report, re.MULTILINE)
    assert re.search(r"^backend +numba on cpu: \w", report, re.MULTILINE)
    assert report.endswith("passed: Pong equals ale-py\n")


@pytest.mark.parametrize(
    ("check", "shown"), [(lambda *_: "RAM differs", "RAM differs"), (lambda *_: 1 / 0, "ZeroDivisionError")]
)
def test_a_difference_or_a_crash_fails_with_the_report(check, shown, monkeypatch, capsys):
    monkeypatch.setattr(importlib.import_module("torchrl_stm.atari.builds.self_check"), "self_check", check)
    with pytest.raises(SystemExit, match="1"):
        command("doctor", "--device", "cpu")
    report = capsys.readouterr().out
    assert re.search(f"FAILED.*{shown}", report) and "ale-py" in report


@pytest.fixture
def install(monkeypatch):
    """Returns a function that sets which builds of Triton pip has a record of."""
    real = metadata.version

    def record(*builds):
        def version(name):
            if "triton" not in name:
                return real(name)
            if name not in builds:
                raise metadata.PackageNotFoundError(name)
            return "3.9.0"

        monkeypatch.setattr(metadata, "version", version)

    return record


@pytest.mark.parametrize("other", ["triton-rocm", "pytorch-triton-rocm"])
def test_two_builds_of_triton_fail_with_the_remedy(install, other, capsys):
    install("triton", other)
    with pytest.raises(SystemExit, match="1"):
        command("doctor", "--device", "cpu")
    report = capsys.readouterr().out
    assert re.search(f"FAILED: triton and {other} overwrite.*`pip uninstall -y triton {other}`", report)
    assert re.search(f"^{other} +3.9.0$", report, re.MULTILINE) and "equals ale-py" in report


def test_a_triton_whose_files_went_with_the_other_fails_with_the_remedy(install, monkeypatch, capsys):
    install("triton-rocm")
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="1"):
        patch.setitem(sys.modules, "triton", None)
        patch.setattr("torchrl_stm.training.atari.doctor._check", lambda *_: True)
        command("doctor", "--device", "cpu")
    assert re.search("triton-rocm are gone.*`pip uninstall -y triton-rocm`", capsys.readouterr().out)


@pytest.mark.parametrize("builds", [(), ("triton-rocm",)])
def test_rocms_triton_alone_or_none_passes(install, builds, capsys):
    if builds:
        pytest.importorskip("triton")
    install(*builds)
    command("doctor", "--device", "cpu")
    assert "FAILED" not in capsys.readouterr().out


def test_only_the_dev_extra_installs_triton():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    lists = project["optional-dependencies"] | {"always": project["dependencies"]}
    assert [name for name, needs in lists.items() if any("triton" in each for each in needs)] == ["dev"]
