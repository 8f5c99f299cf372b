"""The transforms, and what ties them to TorchRL."""

from torchrl_stm.transform.rolling_transform import RollingTreeTransform as RollingTreeTransform
from torchrl_stm.transform.tree_transform import TreeExpansionTransform as TreeExpansionTransform
