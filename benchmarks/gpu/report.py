"""Prints the rows of `benchmarks.gpu.run` as Markdown: python -m benchmarks.gpu.report [DIRECTORY]"""

import sys
from collections import defaultdict
from pathlib import Path
from statistics import geometric_mean

from benchmarks.rows import read_rows

SPEED, INSTRUCTIONS = "gpu_speed.csv", "gpu_instructions.csv"
RESULTS = Path(__file__).parents[1] / "results"
_TABLES = {
    SPEED: (("gpu", "interface", "implementation", "count"), "steps_per_second"),
    INSTRUCTIONS: (("triton", "workload", "lanes"), "instructions"),
}


def format_table(rows, keys, column):
    """One line for each combination of `keys`, with the geometric mean and the range over the games."""
    groups = defaultdict(dict)
    for row in rows:
        groups[tuple(row[key] for key in keys)][row["game"]] = int(row[column])
    lines = [(*keys, column.replace("_", " "), "lowest", "highest"), ("---",) * (len(keys) + 3)]
    for group, values in groups.items():
        extremes = (f"{values[game]:,} ({game})" for game in (f(values, key=values.get) for f in (min, max)))
        lines.append((*group, f"**{geometric_mean(values.values()):,.0f}**", *extremes))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def format_tables(directory):
    names = [name for name in _TABLES if (directory / name).exists()]
    return [format_table(read_rows(directory / name), *_TABLES[name]) for name in names]


if __name__ == "__main__":
    print(
        *format_tables(Path(sys.argv[1]) if sys.argv[1:] else RESULTS),
        sep="\n\n",
    )
