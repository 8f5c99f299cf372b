"""Writes that survive a kill, a power cut or a full disk, and reads of text that someone has re-saved."""

import codecs
import os
from pathlib import Path

from torchrl_stm.training.errors import UsageError


def write_atomically(path: Path, content: bytes) -> None:
    """Leave `path` with either its old content or all of the new."""
    partial = path.with_name(path.name + ".partial")
    try:
        partial.unlink(missing_ok=True)
        append_durably(partial, content)
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":  # The new name is only safe once its folder is on the disk too.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def append_durably(path: Path, content: bytes) -> None:
    """Add to a file, and return once that is on the disk."""
    try:
        with path.open("ab") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def read_text(path: Path) -> str:
    """UTF-8, or UTF-16 with its byte-order mark; every line ends in a plain newline."""
    wide = path.read_bytes().startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return path.read_text(encoding="utf-16" if wide else "utf-8-sig")
    except UnicodeError:
        raise UsageError(f"{path} is not UTF-8 text") from None
