"""SoftTreeMax policies for TorchRL."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchrl_stm._moved import MovedModules

if TYPE_CHECKING:
    from torchrl_stm.actor import SoftTreeMaxActor as SoftTreeMaxActor
    from torchrl_stm.atari.env import AtariEnv as AtariEnv
    from torchrl_stm.models.tabular import TabularEnv as TabularEnv
    from torchrl_stm.objectives import CompactTrees as CompactTrees
    from torchrl_stm.objectives import RollingTreeLoss as RollingTreeLoss
    from torchrl_stm.objectives import SoftTreeMaxPPOLoss as SoftTreeMaxPPOLoss
    from torchrl_stm.objectives import TreeValueLoss as TreeValueLoss
    from torchrl_stm.transform import RollingTreeTransform as RollingTreeTransform
    from torchrl_stm.transform import TreeExpansionTransform as TreeExpansionTransform
    from torchrl_stm.tree.protocol import ForwardModel as ForwardModel
    from torchrl_stm.tree.protocol import Outcomes as Outcomes
    from torchrl_stm.tree.protocol import Rollout as Rollout
    from torchrl_stm.tree.view import TreeView as TreeView

# Imported on first use, so that the command line can reject a bad flag without loading torch.
_MODULES = {
    "AtariEnv": "atari.env",
    "CompactTrees": "objectives",
    "ForwardModel": "tree.protocol",
    "Outcomes": "tree.protocol",
    "RollingTreeLoss": "objectives",
    "RollingTreeTransform": "transform",
    "Rollout": "tree.protocol",
    "SoftTreeMaxActor": "actor",
    "SoftTreeMaxPPOLoss": "objectives",
    "TabularEnv": "models.tabular",
    "TreeExpansionTransform": "transform",
    "TreeValueLoss": "objectives",
    "TreeView": "tree.view",
}
__all__ = list(_MODULES)
sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
