"""What is learned from trees."""

from torchrl_stm.objectives.ppo import SoftTreeMaxPPOLoss as SoftTreeMaxPPOLoss
from torchrl_stm.objectives.replay import CompactTrees as CompactTrees
from torchrl_stm.objectives.rolling import RollingTreeLoss as RollingTreeLoss
from torchrl_stm.objectives.value import TreeValueLoss as TreeValueLoss
