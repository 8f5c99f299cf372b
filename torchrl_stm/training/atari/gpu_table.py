"""The table of `doctor --benchmark`: each kernel, and a rolling tree, on a GPU beside the CPU."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, cast

import torch
from torchrl.envs import TransformedEnv

from torchrl_stm.atari.builds import auto_console, timing
from torchrl_stm.atari.builds.emulator import Emulator
from torchrl_stm.atari.builds.self_check import compare_builds, steps_in_play
from torchrl_stm.atari.env import AtariEnv
from torchrl_stm.kernels.gpu import GpuKernel
from torchrl_stm.transform.rolling_transform import RollingTreeTransform
from torchrl_stm.tree.view import TreeView

Case = tuple[str, str, str | None, list[Callable[[], object]]]  # kernel, size, fault, work on CPU and GPU

_ENVS, _DEPTH, _HOLD, _WIDTH = 8, 96, 4, 32


def print_table(game: str, tree_kernels: tuple[GpuKernel, ...], device: torch.device) -> bool:
    """Prints Markdown, a row at a time. True if every row is equal to the CPU's result."""
    print("\n| kernel | size | parity | CPU ms | GPU ms | speed-up |\n|---|---|---|---|---|---|")
    faults = []
    for name, size, fault, works in _cases(game, tree_kernels, device):
        cpu, gpu = (1000 * timing.measure_seconds(work, device) for work in works)
        print(
            f"| {name} | {size} | {fault or 'equal'} | {cpu:.2f} | {gpu:.2f} | {cpu / gpu:.2f} |", flush=True
        )
        faults.append(fault)
    return not any(faults)


def _cases(game: str, tree_kernels: tuple[GpuKernel, ...], device: torch.device) -> Iterator[Case]:
    builds = Emulator(game, "grayscale"), Emulator(game, "grayscale", "triton", device)
    for count in auto_console.SIZES:
        step = steps_in_play(game, count)
        fault = compare_builds(*builds, *step, keep_screens=False)
        works: list[Callable[[], object]] = [
            partial(build.advance, *(part.to(build.device) for part in step), keep_screens=False)
            for build in builds
        ]
        yield "console and resize", f"{count} x 4 frames", fault, works
    size = auto_console.SIZES[-1]
    for kernel in tree_kernels:
        works = [partial(kernel.reference, *kernel.example(size, "cpu"))]
        works.append(partial(kernel.triton, *kernel.example(size, device)))
        yield kernel.name, str(size), kernel.fault(device, size), works
    players = _Player(game, "numba", torch.device("cpu")), _Player(game, "triton", device)
    fault = _difference(*(player.play_a_stretch() for player in players))
    shape = f"{_HOLD} steps of {_ENVS} envs, depth {_DEPTH}, width {_WIDTH}"
    yield "rolling tree", shape, fault, [player.play_a_stretch for player in players]


class _Player:
    """Follows the best paths of rolling trees."""

    def __init__(self, game: str, backend: Literal["numba", "triton"], device: torch.device) -> None:
        base = AtariEnv(game, num_envs=_ENVS, backend=backend, device=device)
        self._env = TransformedEnv(base, RollingTreeTransform(_DEPTH, hold=_HOLD, max_width=_WIDTH))
        self._env.set_seed(0)
        self._data = self._env.reset()

    def play_a_stretch(self) -> TreeView:
        """Only a stretch's last step grows the trees, so single steps would not compare."""
        for _ in range(_HOLD):
            self._data["action"] = TreeView(self._data["tree"]).best_path[:, 0]
            _, self._data = self._env.step_and_maybe_reset(self._data)
        return TreeView(self._data["tree"])


def _difference(expected: TreeView, found: TreeView) -> str | None:
    """Floats may differ in rounding."""
    for name in "best_path", "rewards", "probabilities":
        ours, theirs = getattr(expected, name), getattr(found, name).cpu()
        if ours.shape != theirs.shape or not ours.allclose(theirs, atol=1e-5):
            return f"the trees differ in {name}"
    frames = (cast(torch.Tensor, tree.observations()).cpu() for tree in (expected, found))
    return None if torch.equal(*frames) else "the leaves' frames differ"
