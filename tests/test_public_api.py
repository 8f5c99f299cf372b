import subprocess
import sys

import pytest

import torchrl_stm


def test_every_public_name_is_importable_and_documented():
    for name in torchrl_stm.__all__:
        exported = getattr(torchrl_stm, name)
        assert exported.__name__ == name and exported.__doc__ and name in dir(torchrl_stm)
    with pytest.raises(AttributeError, match="no attribute 'SoftTreeMax'"):
        _ = torchrl_stm.SoftTreeMax


def test_importing_the_package_does_not_import_torch():
    code = "import sys, torchrl_stm; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_pruned_tree_needs_no_triton():
    code = """
import sys
sys.modules["triton"] = None
import torch
from torchrl.envs import TransformedEnv
from torchrl_stm import TabularEnv, TreeExpansionTransform, TreeView
mdp = TabularEnv(torch.full((3, 2, 3), 1 / 3), torch.rand(3, 2))
tree = TreeView(TransformedEnv(mdp, TreeExpansionTransform(4, max_width=12)).reset()["tree"])
assert 0 < tree.paths < 6**4
"""
    subprocess.run([sys.executable, "-c", code], check=True)
