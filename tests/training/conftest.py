import shutil

import pytest

from tests.training.runs import EVENTFUL, command


@pytest.fixture(scope="session")
def finished_run(tmp_path_factory):
    """An uninterrupted run, not to be changed."""
    folder = tmp_path_factory.mktemp("runs") / "déjà vu [1]"
    command("train", *EVENTFUL, "--out", folder)
    return folder


@pytest.fixture
def run_copy(finished_run, tmp_path):
    return shutil.copytree(finished_run, tmp_path / "a copy")


@pytest.fixture
def refused(capsys):
    """Runs a command that has to fail, and returns what it said."""

    def run(*words, code=2):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            command(*words)
        assert stop.value.code == code
        return capsys.readouterr().err

    return run
