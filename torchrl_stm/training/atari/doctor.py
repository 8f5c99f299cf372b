"""A report of this installation, to paste into a bug report."""

import os
from collections.abc import Callable
from importlib.util import find_spec
from typing import TYPE_CHECKING

from torchrl_stm.training.errors import UsageError
from torchrl_stm.training.options import DoctorOptions
from torchrl_stm.training.settings import canonical_game
from torchrl_stm.training.store.versions import MISSING, OTHER_TRITONS, versions

if TYPE_CHECKING:
    import torch


def diagnose(options: DoctorOptions) -> bool:
    """Print the report line by line, so that a crash leaves what came before. True if all is well."""
    game = canonical_game(options.game)

    def line(name: str, value: object) -> None:
        print(f"{name:<12} {value}", flush=True)

    installed = versions()
    for name, version in installed.items():
        line(name, version)
    if damage := _triton_damage(installed):
        line("triton", f"FAILED: {damage}")
    try:
        return _check(game, options, line) and not damage
    except UsageError:
        raise
    except Exception as error:  # A broken installation is what this command is for.
        line("FAILED", f"{type(error).__name__}: {error}")
        return False


def _triton_damage(installed: dict[str, str]) -> str | None:
    """Pip lets two packages write the same files, and removes them with either."""
    builds = [name for name in ("triton", *OTHER_TRITONS) if installed.get(name, MISSING) != MISSING]
    if len(builds) > 1:
        cause = f"{' and '.join(builds)} overwrite each other's files"
    elif builds and getattr(find_spec("triton"), "origin", None) is None:
        cause = f"the files of {builds[0]} are gone"
    else:
        return None
    return (
        f"{cause}. Run `pip uninstall -y {' '.join(builds)}`. Then repeat the command that installed torch, "
        "which brings back its own Triton."
    )


def _check(game: str, options: DoctorOptions, line: Callable[[str, object], None]) -> bool:
    import torch

    from torchrl_stm.atari.builds.backend import choose_backend
    from torchrl_stm.atari.builds.self_check import self_check
    from torchrl_stm.kernels.gpu import has_triton
    from torchrl_stm.training.hardware import choose_device, choose_precision

    capability = torch.backends.cpu.get_cpu_capability()
    line("cpu", f"{os.cpu_count()} cores, {capability}, {torch.get_num_threads()} torch thread(s)")
    gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    line("gpus", ", ".join(gpus) or "none")
    device = choose_device(options.device)
    if options.benchmark and device.type != "cuda":
        raise UsageError(f"--benchmark compares a GPU with the CPU, and the device is {device}")
    line("network", f"{device}, {choose_precision('auto', device)}")
    try:
        choice = choose_backend(options.backend, device)
    except ValueError as error:
        raise UsageError(f"--backend: {error}") from None
    line("backend", f"{choice.name} on {choice.device}: {choice.reason}")
    difference = self_check(game, "numba", "cpu")
    line("self-check", f"FAILED: {difference}" if difference else f"passed: {game} equals ale-py")
    if device.type == "cuda" and (has_triton() or options.benchmark):
        return _check_triton(game, options.benchmark, choice.name, device, line) and not difference
    return not difference


def _check_triton(
    game: str, benchmark: bool, backend: str, device: "torch.device", line: Callable[[str, object], None]
) -> bool:
    """Whatever the backend, trees on a GPU use Triton."""
    import torch

    from torchrl_stm.atari.builds.self_check import self_check
    from torchrl_stm.kernels import gpu, hashing, rows, selection

    kernels = (
        *(hashing.hash_words, rows.overwrite_rows),
        *(selection.best_first, selection.select_covering, selection.true_indices),
    )
    faults = {game: gpu.fault_in(lambda: self_check(game, "triton", device))}
    faults |= {kernel.name: kernel.fault(device) for kernel in kernels}
    for name, fault in faults.items():
        line("triton", f"FAILED on {name}: {fault}" if fault else f"passed: {name} equals the CPU build")
    if any(faults.values()):
        return False

    from torchrl_stm.atari.builds.auto_console import NEVER, gpu_wins_from
    from torchrl_stm.atari.builds.triton_console import get_lane_crossover, supports_lanes
    from torchrl_stm.training.atari.gpu_table import print_table

    with torch.cuda.device(device):
        crossover = get_lane_crossover(device) if supports_lanes() else None
    line("lane kernel", f"from {crossover} consoles" if crossover else "not supported by this GPU")
    if backend == "auto":
        count = gpu_wins_from(device, torch.get_num_threads())
        line("launches", "always on the CPU" if count == NEVER else f"on the GPU from {count} consoles")
    return not benchmark or print_table(game, kernels, device)
