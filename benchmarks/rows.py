"""CSV files that hold a row for each finished experiment."""

import csv
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean

Rows = list[dict[str, str]]


def read_rows(table: Path) -> Rows:
    return list(csv.DictReader(table.read_text().splitlines()))


def rows_with(rows: Rows, key: Mapping[str, object]) -> Rows:
    return [row for row in rows if all(row[name] == str(value) for name, value in key.items())]


def has_row(table: Path, key: Mapping[str, object]) -> bool:
    return table.exists() and bool(rows_with(read_rows(table), key))


def append_row(table: Path, row: Mapping[str, object]) -> None:
    with table.open("a", newline="") as file:
        writer = csv.DictWriter(file, list(row), lineterminator="\n")
        if not file.tell():
            writer.writeheader()
        writer.writerow(row)


def mean(rows: Rows, column: str = "score") -> float:
    return fmean(float(row[column]) for row in rows)
