import math

import pytest

from tests.training.runs import assert_same_run, command
from torchrl_stm.training import UsageError
from torchrl_stm.training.store.tables import Table

TEXT = "step,seconds,score\n100,1.25,\n2000,3.5e-05,-21\n"
RESAVED = {
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "exponents left as text": lambda text: text.replace(",", ";").replace("1.25", "1,25"),
    "tabs": lambda text: text.replace(",", "\t"),
    "capitals": lambda text: text.upper(),
    "titles": lambda text: "sep=;\n" + text.replace(",", ";").title().replace("_", " "),
    "quotes": lambda text: '"' + text.replace(",", '", "').replace("\n", '"\n"')[:-1],
    "no newline": lambda text: text[:-1],
}


def read(folder, text):
    (folder / "games.csv").write_text(text)
    rows = Table(folder / "games.csv", ("step", "seconds", "score")).rows()
    return [[None if math.isnan(value) else value for value in row.values()] for row in rows]


@pytest.mark.parametrize("name", RESAVED)
def test_a_resaved_table_reads_the_same(tmp_path, name):
    assert read(tmp_path, RESAVED[name](TEXT)) == [[100, 1.25, None], [2000, 3.5e-05, -21]]


@pytest.mark.parametrize("saved", [100, 2000])
def test_a_row_that_a_kill_cut_short_is_dropped(tmp_path, capsys, saved):
    (tmp_path / "checkpoints").mkdir()
    (tmp_path / "checkpoints" / f"step-{saved:012d}.pt").touch()
    last = "3000,4.5e-05,-123"
    for length in range(1, len(last) + 1):
        assert [row[0] for row in read(tmp_path, TEXT + last[:length])] == [100, 2000]
        assert "cut off" in capsys.readouterr().err
    assert len(read(tmp_path, TEXT[:-1])) == (2 if saved == 2000 else 1)


@pytest.mark.parametrize(
    "cells", ["1,000;2;3", "1000;1,250;3", "1.000;2;3", "1;1,25;3.000", "1000;2", "1000;2;3;4"]
)
def test_an_unclear_row_is_named(tmp_path, cells):
    with pytest.raises(UsageError, match=r"games\.csv, line 2"):
        read(tmp_path, f"step;seconds;score\n{cells}\n")


def test_a_missing_column_is_named(tmp_path):
    with pytest.raises(UsageError, match="no column named 'score'"):
        read(tmp_path, "Step;Seconds\n1;2\n")


def test_a_run_with_resaved_tables_resumes_like_the_original(run_copy, finished_run):
    for path in run_copy.glob("*.csv"):
        path.write_text(RESAVED["decimal commas"](path.read_text()).title()[:-1])
    (run_copy / "checkpoints" / f"step-{64:012d}.pt").unlink()
    command("train", "--resume", run_copy)
    assert_same_run(run_copy, finished_run)
