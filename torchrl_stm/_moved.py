"""Keeps the module paths of earlier releases importable. Pickles name their classes by them."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "torchrl_stm."
# (old package, new package): the modules that kept their names.
_REHOUSED = {
    ("atari", "atari.builds"): "emulator lockstep preprocessing self_check",
    ("atari", "atari.game"): "ale_state cartridges catalogue games names palette rom rules tia_tables",
    ("kernels", "atari.builds"): "backend digest launch numba_binding numba_console numba_primitives "
    "triton_binding triton_console triton_primitives",
    ("models", "models.gym"): "snapshots",
    ("models", "models.parallel"): "batched workers",
    ("models", "models.stages"): "normalisers pipeline tracing",
    ("models", "transform"): "binding seeding worker_weights",
    ("models", "tree"): "protocol",
    ("tree", "kernels"): "host",
    ("tree", "tree.entry"): "aggregation edges layout limits packing",
    ("tree", "tree.growth"): "candidates checks expander generator level pruning table",
    ("training", "training.atari"): "networks patches",
    ("training.cli", "training.atari"): "doctor gpu_table",
    ("training.figures", "training.atari"): "video",
    ("training.loop", "training.assembly"): "agent evaluation lifecycle trainer",
    ("training.loop", "training.atari"): "ale_game",
    ("training.loop", "training.learners"): "ppo replay variance",
    ("training", "training.cli"): "arguments doctor",
    ("training", "training.figures"): "plots tree_picture video",
    ("training", "training.loop"): "agent ale_game evaluation lifecycle ppo ranks reporting run scores "
    "snapshots trainer variance",
    ("training", "training.store"): "checkpoints files folder loggers tables versions",
}
MOVED = {
    f"{old}.{name}": f"{new}.{name}" for (old, new), names in _REHOUSED.items() for name in names.split()
} | {
    "models.gym_atari": "models.gym.ale",
    "models.gym_copy": "models.gym.copies",
    "training.loop.run": "training.assembly.parts",
    "tree.behaviour": "tree.networks",
    "tree.expansion": "tree.growth.loop",
    "tree.stretch": "tree.growth.schedule",
    "transform.expansion": "transform.tree_transform",
    "kernels.holds": "atari.builds.numba_recent",
    "atari.builds.holding": "atari.builds.numba_recent",
}


class MovedModules:
    """An import hook that answers an old path with the very module that is at the new one."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)])
