"""The CSV files of a run: numbers in named columns, in order of step."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from torchrl_stm.training.errors import UsageError, tell
from torchrl_stm.training.store.files import append_durably, read_text, write_atomically

Row = Mapping[str, float | None]
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([.]\d{3})+")  # Its points may be thousands separators.
_DELIMITERS = ",;\t|"


class Table:
    """An append-only CSV file that can be rolled back to a checkpoint.

    TorchRL's `CSVLogger` cannot roll back, and keeps every value in memory, which a week-long run cannot
    afford.
    """

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self.path = path
        self.columns = columns

    def append(self, rows: Iterable[Row]) -> None:
        if content := self._lines(rows):
            append_durably(self.path, content)

    def rows(self) -> Iterator[dict[str, float]]:
        """Every whole row, with NaN for an empty cell; none if there is no file.

        A spreadsheet may have saved it again, with its own separator, decimal mark and capitals.
        """
        if not self.path.exists():
            return
        text = read_text(self.path)
        header, records = self._split(text)
        if records and records[-1][0] > text.count("\n") and self._is_cut_off(header, records[-1][1]):
            tell(f"warning: the last line of {self.path} is dropped as cut off")
            records.pop()
        commas = _has_decimal_commas(cell for _, cells in records for cell in cells)
        for line, cells in records:
            try:
                if len(cells) < len(header) or any(cells[len(header) :]):
                    raise ValueError
                named = dict(zip(header, cells, strict=False))
                row = {name: _number(named[name], commas) for name in self.columns}
                if row["step"] != int(row["step"]) or _GROUPED.fullmatch(named["step"].replace(",", ".")):
                    raise ValueError
            except (ValueError, OverflowError):
                raise UsageError(
                    f"{self.path}, line {line}: expected a step and {len(header) - 1} numbers or empty "
                    f"cells, with no thousands separators, got {cells}"
                ) from None
            yield row | {"step": int(row["step"])}

    def _split(self, text: str) -> tuple[list[str], list[tuple[int, list[str]]]]:
        """The column names, and the number and cells of each line below them that is not blank."""
        missing = list(self.columns)
        for delimiter in _DELIMITERS:
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            lines = ([cell.strip() for cell in cells] for cells in reader if "".join(cells).strip())
            try:
                for cells in lines:
                    header = ["_".join(cell.lower().split()) for cell in cells]
                    missing = min(missing, [name for name in self.columns if name not in header], key=len)
                    if not missing:
                        return header, [(reader.line_num, cells) for cells in lines]
            except csv.Error as error:
                raise UsageError(f"{self.path}, line {reader.line_num}: {error}") from None
        if "\n" in text.lstrip():
            raise UsageError(f"{self.path} has no column named {missing[0]!r}")
        return [], []

    def _is_cut_off(self, header: list[str], cells: list[str]) -> bool:
        """Whether a last line with no newline may be one that a kill or a full disk cut short.

        A cut in its last number leaves no trace. But rows are on the disk before their checkpoint is.
        """
        if len(cells) < len(header) or not re.fullmatch(
            r"[-+]?[\d.,]*\d(e[-+]?\d+)?|-?inf|", cells[-1], re.I
        ):
            return True
        # Imported here, so that the command line can reject a bad flag without loading torch.
        from torchrl_stm.training.store.checkpoints import checkpoint_paths

        saved, step = checkpoint_paths(self.path.with_name("checkpoints")), cells[header.index("step")]
        return bool(saved) and step.isdigit() and int(step) > int(saved[0].stem.removeprefix("step-"))

    def roll_back(self, step: int) -> None:
        """Drop the rows after `step`, which a resumed run will write again. Creates the file if need be."""
        header = ",".join(self.columns).encode() + b"\n"
        write_atomically(self.path, header + self._lines(row for row in self.rows() if row["step"] <= step))

    def _lines(self, rows: Iterable[Row]) -> bytes:
        return "".join(",".join(_cell(row[name]) for name in self.columns) + "\n" for row in rows).encode()


def _has_decimal_commas(cells: Iterable[str]) -> bool:
    """Whether a comma cannot be a thousands separator, as it can in `1,234`."""
    return any(
        re.fullmatch(r"-?(0,\d+|\d{4,},\d+|\d+,(?!\d{3}$)\d+)(e[-+]?\d+)?", cell, re.I) for cell in cells
    )


def _number(cell: str, decimal_commas: bool) -> float:
    if decimal_commas and _GROUPED.fullmatch(cell):
        raise ValueError
    return float((cell.replace(",", ".") if decimal_commas else cell).replace("\N{MINUS SIGN}", "-") or "nan")


def _cell(value: float | None) -> str:
    if value is None or math.isnan(value):
        return ""
    return str(int(value)) if abs(value) < 2**53 and value == int(value) else f"{value:.8g}"
