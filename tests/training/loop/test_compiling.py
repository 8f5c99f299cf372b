import numba
import pytest

from tests.training.runs import REPLAYED
from torchrl_stm.training import open_run, parse_settings
from torchrl_stm.training.loop.compiling import announce_compiling


def double(x):
    return 2 * x


@pytest.mark.parametrize("decorator", [numba.njit, numba.cfunc])
def test_only_a_cache_miss_is_announced(decorator, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    said = []
    for _ in range(2):
        with announce_compiling():
            decorator("int64(int64)", cache=True)(double)
        said.append(capsys.readouterr().err.count("Compiling"))
    assert said == [1, 0]


def test_a_run_announces_compiling_once(tmp_path, capsys):
    with open_run(parse_settings([*REPLAYED, "--out", str(tmp_path)])):
        for _ in range(2):
            numba.njit(double)(1)
    assert capsys.readouterr().err.count("Compiling, ") == 1
