"""A name for the current source of the emulator's kernels.

Neither compiler's disk cache notices every change: Numba's watches only the entry point's file, and
Triton's misses constants reached through a module. So both builds put this into their cache keys.
"""

import hashlib
from pathlib import Path

_ATARI = Path(__file__).parents[1]


def source_digest(backend: str) -> str:
    patterns = "console/*.py", "builds/preprocessing.py", f"builds/{backend}_*.py", f"builds/{backend}/*.py"
    files = sorted(file for pattern in patterns for file in _ATARI.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]
