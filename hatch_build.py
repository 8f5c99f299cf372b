"""Stops an installation on a Python that is too new, with the cause. `requires-python` states none."""

import platform
import sys
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class PythonVersionCheck(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if sys.version_info >= (3, 15):
            sys.exit(
                f"torchrl-stm requires Python 3.14, but this is Python {platform.python_version()}: "
                "its dependency ale-py has no wheel for Python 3.15 or newer.\n"
                "Install it with: python3.14 -m venv .venv && source .venv/bin/activate && pip install ."
            )
