"""Files of a disk cache, which are never trusted and never needed.

A job may be killed as it writes one. Other machines and containers may write to the same folder at once.
"""

import contextlib
import functools
import hashlib
import uuid
import warnings
from pathlib import Path

_CHECKSUM_BYTES = 32


def read_checked(path: Path) -> bytes | None:
    """What `write_checked` wrote under this name, or `None` if it is missing or has changed."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content, checksum = stored[:-_CHECKSUM_BYTES], stored[-_CHECKSUM_BYTES:]
    return content if checksum == _checksum(path, content) else None


def write_checked(path: Path, content: bytes) -> None:
    """Replaces the file in one step. Raises `OSError` if it cannot."""
    partial = path.with_name(f"{uuid.uuid4().hex}.tmp")  # Containers have equal process ids.
    try:
        partial.write_bytes(content + _checksum(path, content))
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@functools.cache
def warn_once(message: str) -> None:
    """Python's own filter would repeat it, as Numba resets that at each compilation."""
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + b"/" + content).digest()
