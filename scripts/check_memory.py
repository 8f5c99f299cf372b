"""Check that memory stays flat during `torchrl-stm train`, whose flags this takes. Linux only.

python scripts/check_memory.py --time-limit 30m --checkpoint-every 2048
"""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

TOLERANCE = 0.02
PARTS = 6


def resident_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def main() -> None:
    samples = []
    with subprocess.Popen([sys.executable, "-m", "torchrl_stm.training", "train", *sys.argv[1:]]) as run:
        while run.poll() is None:
            samples.append(resident_megabytes(run.pid))
            time.sleep(1)
    if run.returncode or len(samples) < 10 * PARTS:
        sys.exit("the run failed, or was too short to judge")

    size = len(samples) // PARTS
    parts = [samples[index * size : (index + 1) * size] for index in range(PARTS)]
    medians = [statistics.median(part) for part in parts]
    for index, (part, median) in enumerate(zip(parts, medians, strict=True), start=1):
        print(f"part {index} of {PARTS}: median {median:,.0f} MB resident, peak {max(part):,.0f} MB")
    # The first part holds the imports and the compiler.
    growth = medians[-1] / medians[1] - 1
    print(f"growth from the second part to the last: {growth:+.1%} (allowed: {TOLERANCE:.0%})")
    sys.exit(growth > TOLERANCE)


if __name__ == "__main__":
    main()
