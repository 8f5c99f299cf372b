"""Triton's disk cache, with our kernels' files checked before they are used. Importing it needs triton."""

import functools
import hashlib
import tempfile
from pathlib import Path
from typing import Any

from triton import knobs
from triton.runtime.cache import FileCacheManager

from torchrl_stm.kernels.cache_files import read_checked, warn_once, write_checked

_TEMPORARY: list[tempfile.TemporaryDirectory[str]] = []  # removed when the process ends


def cache_folder() -> Path:
    """Triton compiles only into files. So where its folder cannot be written, it gets a temporary one."""
    try:
        Path(knobs.cache.dir).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=knobs.cache.dir).close()
    except OSError as error:
        warn_once(
            f"Triton's cache, {knobs.cache.dir}, cannot be written: {error.strerror}. Every start will "
            "compile again. Set TRITON_CACHE_DIR to a folder that can be written."
        )
        _TEMPORARY.append(tempfile.TemporaryDirectory(prefix="torchrl_stm_"))
        knobs.cache.dir = _TEMPORARY[-1].name
    return Path(knobs.cache.dir)


def checked(kernel: Any) -> Any:
    """Decorates a kernel that is launched. Other kernels of the process keep Triton's own cache."""
    if knobs.runtime.interpret:
        return kernel
    cache_folder()  # Now, as Triton's driver builds itself there before any kernel.
    load_or_compile = kernel._do_compile

    @functools.wraps(load_or_compile)
    def with_checks(*arguments: Any, **options: Any) -> Any:
        with knobs.cache.scope():
            knobs.cache.manager_class = knobs.cache.manager_class or _CheckedFiles
            return load_or_compile(*arguments, **options)

    kernel._do_compile = with_checks
    # No kernel has a float multiply-add, and Triton 3.9 warns unless this is set.
    kernel.run = functools.partial(kernel.run, enable_fp_fusion=False)
    return kernel


class _CheckedFiles(FileCacheManager):
    """A group is all the files of one compiled kernel."""

    def put_group(self, filename: str, group: dict[str, str]) -> str:
        write_checked(self._checksum_file(filename), _checksum(group))
        return super().put_group(filename, group)

    def get_group(self, filename: str) -> dict[str, str] | None:
        try:
            group = super().get_group(filename)
            return (
                group if group and read_checked(self._checksum_file(filename)) == _checksum(group) else None
            )
        except (AttributeError, OSError, TypeError, ValueError):  # Its list of files is damaged.
            return None

    def _checksum_file(self, filename: str) -> Path:
        return Path(self.cache_dir, f"{filename}.checksum")


def _checksum(group: dict[str, str]) -> bytes:
    files = sorted(group.items())
    return b"".join(hashlib.sha256(name.encode() + Path(path).read_bytes()).digest() for name, path in files)
