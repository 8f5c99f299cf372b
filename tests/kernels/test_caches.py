"""Whatever a disk cache holds, and if there is none, the kernels give the right results."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core.codegen import CPUCodegen

import torchrl_stm
from tests.kernels.ptx.driver import ptx_driver
from torchrl_stm.kernels import cache_files, numba_cache
from torchrl_stm.kernels.hashing import hash_words
from torchrl_stm.kernels.numba_cache import cached_cfunc, cached_jit

PACKAGE = Path(torchrl_stm.__file__).parent
DAMAGE = {
    "empty": lambda data: b"",
    "cut off": lambda data: data[: len(data) // 2],
    "zeros": lambda data: bytes(len(data)),
    "one bit": lambda data: data[: (at := len(data) // 2)] + bytes([data[at] ^ 1]) + data[at + 1 :],
    "other text": lambda data: b'{"child_paths": 3}',
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    cache_files.warn_once.cache_clear()
    return tmp_path


def half(x):
    return x / 2


def start(kind="jit", x=7):
    """As a new process would. Returns whether the code came from the cache."""
    if kind == "cfunc":
        compiled = cached_cfunc(half, "float64(int64)")
        assert compiled.ctypes(x) == x / 2
        return bool(compiled.cache_hits)
    kernel = cached_jit()(half)
    assert kernel(x) == x / 2
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize("kind", ["jit", "cfunc"])
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_made_again(folder, kind, pattern):
    assert not start(kind)
    (path,) = folder.rglob(pattern)
    for name, damage in DAMAGE.items():
        path.write_bytes(damage(path.read_bytes()))
        assert [start(kind), start(kind)] == [False, True], name


@pytest.mark.parametrize("other", ["signature", "processor"])
def test_code_that_another_process_wrote_under_the_same_name_is_not_run(folder, monkeypatch, other):
    start()
    (index,) = folder.rglob("*.nbi")
    own = index.read_bytes()
    index.unlink()  # The other process looked before this one wrote, and its index was replaced.
    with monkeypatch.context() as patch:
        if other == "processor":
            patch.setattr(CPUCodegen, "magic_tuple", lambda _: ("x86_64", "another", "+avx512f"))
        start(x=7.0 if other == "signature" else 7)
    index.write_bytes(own)
    assert len(list(folder.rglob("*.nbc"))) == 1
    assert [start(), start()] == [False, True]


def test_two_processors_keep_their_own_code(monkeypatch):
    for is_cached in False, True:
        assert start() == is_cached
        with monkeypatch.context() as patch:
            patch.setattr(CPUCodegen, "magic_tuple", lambda _: ("x86_64", "another", "+avx512f"))
            assert start() == is_cached


def test_code_of_other_source_is_not_run_under_a_new_index(folder, monkeypatch):
    start()
    (code,) = folder.rglob("*.nbc")
    old = code.read_bytes()
    monkeypatch.setattr(numba_cache, "_kernels_digest", lambda: b"changed")
    assert not start()
    code.write_bytes(old)  # The job was killed between its two writes.
    assert [start(), start()] == [False, True]


def test_writers_with_one_process_id_do_not_mix_their_bytes(folder, monkeypatch):
    path, replace = folder / "file", Path.replace

    def overtaken(partial, target):
        monkeypatch.setattr(Path, "replace", replace)
        cache_files.write_checked(path, b"the other container's")
        replace(partial, target)

    monkeypatch.setattr(Path, "replace", overtaken)
    cache_files.write_checked(path, b"ours")
    assert cache_files.read_checked(path) == b"ours" and list(folder.iterdir()) == [path]


def test_a_file_that_cannot_be_written_is_reported(folder):
    start()
    (code,) = folder.rglob("*.nbc")
    code.unlink()
    code.mkdir()
    with pytest.warns(RuntimeWarning, match="could not cache compiled code: Is a directory"):
        assert not start()
    assert not list(folder.rglob("*.tmp"))


def test_a_chosen_folder_that_cannot_be_written_is_reported(folder, monkeypatch):
    (folder / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder / "file" / "cache"))
    with pytest.warns(RuntimeWarning, match="NUMBA_CACHE_DIR, .*file/cache, cannot be written"):
        start()


HASH = """
import torch
from torchrl_stm.kernels import gpu, hashing
words = torch.arange(6).view(2, 3)
assert hashing.hash_rows(words).equal(hashing.hash_words.reference(words))
if gpu.has_triton():
    from torchrl_stm.kernels import tree_triton
    print(tree_triton.hash_kernel.cache_key)
"""


def copy_of_the_kernels(folder):
    copy = folder / "site" / "torchrl_stm" / "kernels"
    shutil.copytree(PACKAGE / "kernels", copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy.parent / "__init__.py").touch()
    return copy


def hash_with(copy, **variables):
    command, site = [sys.executable, "-c", HASH], copy.parents[1]
    run = subprocess.run(command, cwd=site, env=os.environ | variables, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run


def test_new_hash_constants_reach_the_kernels(folder):
    copy = copy_of_the_kernels(folder)
    before, constants = hash_with(copy).stdout, copy / "hash_constants.py"
    constants.write_text(constants.read_text().replace("0x94D049BB133111EB", "0x94D049BB133111ED "))
    assert hash_with(copy).stdout != before or sys.platform != "linux"


def test_with_no_folder_there_is_a_warning_and_the_kernels_run(folder):
    copy = copy_of_the_kernels(folder)
    (wall := copy / "__pycache__").touch()  # A file in a folder's way stops root too.
    names = "NUMBA_CACHE_DIR", "TRITON_CACHE_DIR", "XDG_CACHE_HOME", "HOME"
    said = hash_with(copy, **dict.fromkeys(names, str(wall / "cache"))).stderr
    assert said.count("Warning: torchrl_stm found no folder in which to cache") == 1
    assert "Set TRITON_CACHE_DIR" in said or sys.platform != "linux"


@pytest.mark.compiled
@pytest.mark.parametrize("pattern", ["*.ptx", "*.cubin", "hash_kernel.json", "__grp__*", "*.checksum"])
def test_a_damaged_file_of_tritons_is_made_again(folder, monkeypatch, pattern):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(folder))
    with ptx_driver():
        from torchrl_stm.kernels.tree_triton import hash_kernel

        def compiles():
            hash_kernel.device_caches.clear()
            before = {path: path.stat().st_ino for path in folder.rglob("*.cubin")}
            assert hash_words.fault("cpu", 3) is None
            return before != {path: path.stat().st_ino for path in folder.rglob("*.cubin")}

        assert compiles()
        (path,) = folder.rglob(pattern)
        for name in "cut off", "other text":
            path.write_bytes(damaged := DAMAGE[name](path.read_bytes()))
            assert [compiles(), compiles()] == [True, False] and path.read_bytes() != damaged
        hash_kernel.device_caches.clear()


def test_no_kernel_uses_a_compilers_unchecked_cache():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            assert not (isinstance(node, ast.keyword) and node.arg == "cache"), path
            if isinstance(node, ast.FunctionDef) and node.name.endswith("_kernel") and "triton" in path.name:
                assert ast.unparse(node.decorator_list[0]) == "checked", node.name
