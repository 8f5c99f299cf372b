"""The versions that a result or a bug report depends on."""

import platform
from importlib import metadata

PACKAGES = (
    "torchrl-stm",
    "torch",
    "torchrl",
    "tensordict",
    "triton",
    "numba",
    "numpy",
    "ale-py",
    "gymnasium",
)
# Builds of Triton that torch installs under other names, into the folder that `triton` has.
OTHER_TRITONS = ("triton-rocm", "pytorch-triton-rocm", "triton-xpu")
MISSING = "not installed"


def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "platform": platform.platform()}
    for package in PACKAGES + OTHER_TRITONS:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            if package in PACKAGES:
                found[package] = MISSING
    return found
