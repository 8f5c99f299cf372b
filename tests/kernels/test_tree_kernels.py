import re

import numpy as np
import pytest
import torch

from tests.kernels.ptx.driver import KernelFaultError, ptx_driver
from tests.kernels.triton_support import TARGETS
from tests.tree.worlds import Counting, Net, RandomWorld, assert_same_trees, grow
from torchrl_stm.kernels import arrays, hashing, rows, selection
from torchrl_stm.kernels.gpu import GpuKernel
from torchrl_stm.kernels.hash_constants import MULTIPLIERS

SIZES = [1, 63, 64, 131]  # Triton compiles apart for 1 and for multiples of 16
GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def tied_scores(size, dtype=torch.float32):
    values = torch.tensor([-torch.inf, -0.0, 0.0, 0.5, 2.0], dtype=dtype)
    return values[torch.randint(5, (3, size))], torch.randint(4, (3, size)).double()


def sparse_reaches(size, actions):
    return torch.rand(4, size, actions) < torch.tensor([0, 0.02, 0.3, 1]).view(4, 1, 1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("size", SIZES)
def test_best_first_is_a_stable_sort(size):
    scores, ties = tied_scores(size)
    for order, score, tie in zip(selection.best_first(scores, ties), scores, ties, strict=True):
        assert order.tolist() == sorted(range(size), key=lambda i: (-score[i].item(), tie[i].item()))


@pytest.mark.parametrize("size", SIZES)
def test_select_covering_reserves_then_fills(size):
    reaches = sparse_reaches(size, 5)
    for keep, row in zip(selection.select_covering(reaches, 9), reaches.tolist(), strict=True):
        reserved = {column.index(True) for column in zip(*row, strict=True) if any(column)}
        others = [node for node in range(size) if any(row[node]) and node not in reserved]
        assert set(keep.nonzero().flatten().tolist()) == reserved | set(others[: 9 - len(reserved)])


@pytest.mark.parametrize("size", SIZES)
def test_the_cpu_builds_equal_the_references(size):
    words = torch.randint(-(2**63), 2**63 - 1, (5, size))
    assert torch.equal(hashing.hash_rows(words), hashing.hash_words(words))
    keys = torch.randint(3, (size, 2))  # Many agree in one half only.
    expected = [keys.tolist().index(key) for key in keys.tolist()]
    assert hashing.first_equal(keys.numpy()).tolist() == hashing.first_equal(keys).tolist() == expected
    mask, envs = torch.rand(size) < 0.6, torch.randint(4, (size,)).sort().values
    for kernel, *arguments in [
        (hashing.group, mask, envs, keys),
        (rows.sum_rows, torch.rand(size, 3), envs, 5),
        (rows.sum_rows, keys[:, 0], envs, 5),
        (selection.compact, mask, int(mask.sum())),
    ]:
        as_numpy = [each.numpy() if isinstance(each, torch.Tensor) else each for each in arguments]
        np.testing.assert_array_equal(kernel(*as_numpy), kernel(*arguments))


@pytest.mark.parametrize("dtype", [torch.uint8, torch.bool, torch.bfloat16, torch.float32, torch.int64])
@pytest.mark.parametrize("shape", [(), (3,), (8,), (2, 5)])
def test_any_rows_are_hashed_by_their_bytes(dtype, shape):
    values = torch.randint(2, (41, *shape)).to(dtype)
    for part in values[1:], values[::2], values[:1], values[:1].expand(3, *shape):
        listed = part.tolist()
        assert hashing.first_equal(hashing.hash_rows(part)).tolist() == [listed.index(row) for row in listed]


def test_frames_that_differ_in_one_bit_get_unrelated_hashes():
    frames = torch.zeros(8 * 512, 512, dtype=torch.uint8)
    flips = torch.arange(len(frames))
    frames[flips, flips // 8] = (1 << flips % 8).byte()
    hashes = hashing.hash_rows(frames)
    assert len(hashes.flatten().unique()) == 2 * len(frames)
    changed = hashes ^ hashing.hash_rows(torch.zeros_like(frames[:1]))
    rates = (changed.unsqueeze(2) >> torch.arange(64) & 1).double().mean(0)
    assert (rates - 0.5).abs().max() < 0.04


def check_kernels(device):
    from torchrl_stm.kernels import tree_triton

    def check(kernel, reference, *arguments):
        moved = [each.to(device) if isinstance(each, torch.Tensor) else each for each in arguments]
        assert torch.equal(kernel(*moved).cpu(), reference(*arguments)), (kernel.__name__, arguments)

    torch.manual_seed(0)
    for size in SIZES:
        words = torch.randint(-(2**63), 2**63 - 1, (2, size))
        check(tree_triton.hash_words, hashing.hash_words, words)
        for shape, dtype in ((), torch.bool), ((3,), torch.int32), ((2, 4112), torch.uint8):
            target, source = (torch.randint(2, (count, *shape)).to(dtype) for count in (size, 5))
            indices = torch.randint(-5, 5, (size,), dtype=torch.int32)
            expected = torch.stack([source[j] if j >= 0 else target[i] for i, j in enumerate(indices)])
            assert torch.equal(rows.overwrite_rows(target.clone(), source, indices), expected)
            check(tree_triton.overwrite_rows, lambda *_, rows=expected: rows, target, source, indices)
        for dtype in torch.float32, torch.float64:
            check(tree_triton.best_first, selection.best_first, *tied_scores(size, dtype))
        for actions, limit in (1, 1), (4, 4), (5, 70), (18, 56):
            reaches = sparse_reaches(size, actions)
            check(tree_triton.select_covering, selection.select_covering, reaches, limit)
    for size in 1, 1023, 1024, 1025, 3333:
        for density in 0, 0.3, 1:
            mask = torch.rand(size) < density
            check(tree_triton.true_indices, selection.true_indices, mask, int(mask.sum()))


@pytest.fixture
def ptx():
    with ptx_driver() as driver:
        yield driver


@pytest.mark.compiled
def test_the_compiled_kernels_equal_the_references(ptx):
    check_kernels("cpu")


@pytest.mark.compiled
def test_the_compiled_kernels_grow_the_cpus_tree(ptx, monkeypatch):
    world = RandomWorld(0, states=40, shades=5)
    options = dict(depth=3, max_width=12, prune="sample", scorer=Net(world))
    expected = grow(world, world.roots(2), **options)
    monkeypatch.setattr(arrays, "is_on_host", lambda tensor: False)
    monkeypatch.setattr(GpuKernel, "__call__", GpuKernel.triton)
    assert_same_trees(grow(world, world.roots(2), **options), expected)
    assert set(ptx.instructions) == {"hash_kernel", "order_kernel", "select_kernel", "compact_kernel"}


@pytest.mark.compiled
def test_a_tree_kernel_without_one_barrier_is_caught(ptx):
    ptx.edit = lambda text: re.sub(r"bar\.sync\s+0;", "", text, count=1)
    with pytest.raises(KernelFaultError, match="a race between threads"):
        check_kernels("cpu")


@pytest.mark.compiled
def test_a_tree_kernel_with_a_wrong_constant_is_caught(ptx):
    ptx.edit = lambda text: text.replace(str(MULTIPLIERS[0]), str(MULTIPLIERS[0] + 2), 1)
    with pytest.raises(AssertionError, match="hash_words"):
        check_kernels("cpu")


@GPU
@pytest.mark.cuda
@pytest.mark.triton
def test_the_kernels_equal_the_references_on_a_gpu():
    check_kernels("cuda")


@GPU
@pytest.mark.cuda
@pytest.mark.triton
@pytest.mark.parametrize("prune", ["topk", "sample", "unbiased"])
def test_a_gpu_grows_the_cpus_tree(prune):
    world = Counting(4, reward=lambda states: states % 7 == 0)
    states, _ = world.roots(3)
    options = dict(depth=6, max_width=64, prune=prune, scorer=lambda seen: (seen % 5).double())
    actual = grow(world, (states.cuda(), states.cuda()), **options)
    torch.testing.assert_close(actual.cpu().to_dict(), grow(world, (states, states), **options).to_dict())


def compile_kernels(target):
    """Each kernel's binary for one of `TARGETS`, by name."""
    import triton
    from triton.backends.compiler import GPUTarget

    from torchrl_stm.kernels import tree_triton

    binaries = {}
    for name, types, warps in [
        ("hash_kernel", "*i64 *i64 i32", 1),
        ("order_kernel", "*fp32 *fp64 *i64 i32", 4),
        ("select_kernel", "*u1 *u1 i32 i32 i32 constexpr", 4),
        ("compact_kernel", "*u1 *i64 i32 i32", 4),
        ("overwrite_kernel", "*u8 *u8 *i32 i32", 4),
    ]:
        kernel = getattr(tree_triton, name)
        signature = dict(zip(kernel.arg_names, types.split(), strict=True))
        source = triton.compiler.ASTSource(kernel, signature, {"lanes": 32} if "lanes" in signature else {})
        options = {"num_warps": warps, "enable_fp_fusion": False}
        binaries[name] = triton.compile(source, GPUTarget(*target), options)
    return binaries


@pytest.mark.triton
@pytest.mark.parametrize("target", TARGETS[1:], ids=lambda target: str(target[1]))  # the first is run above
def test_the_kernels_compile(target):
    pytest.importorskip("triton")
    for compiled in compile_kernels(target).values():
        assert compiled.asm["cubin" if target[0] == "cuda" else "hsaco"].startswith(b"\x7fELF")
