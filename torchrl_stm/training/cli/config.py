"""`--config`: flags in a TOML file, or in a run's own `settings.json`."""

import datetime
import difflib
import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from torchrl_stm.training.errors import UsageError
from torchrl_stm.training.quirks import WHEN_NOT_SAVED
from torchrl_stm.training.ranges import check_value, parts_of
from torchrl_stm.training.readers import DURATION, parse_count, parse_duration, parse_path
from torchrl_stm.training.store.files import read_text
from torchrl_stm.training.store.folder import RunFolder, checked_record

_READERS: dict[Any, Any] = {int: parse_count, float: float, Path: parse_path}


class Config(NamedTuple):
    values: dict[str, Any]
    is_of_a_run: bool = False
    """If so it fixes every setting, and a preset has no say."""


def read_config(path: Path, hints: Mapping[str, Any]) -> Config:
    """`hints` are the types of the command's flags."""
    path = RunFolder(path).settings if path.is_dir() else path
    if not path.exists():
        raise UsageError(f"--config: there is no file {path}")
    text = read_text(path)
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        entries = json.loads(text) if is_json else tomllib.loads(text)
    except ValueError as error:
        raise UsageError(f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not entries or not isinstance(entries, dict):
        raise UsageError(f"{path} sets no flag")
    if is_of_a_run := is_json and "format" in entries:
        if "resume" not in hints:
            raise UsageError(f"--config: {path} holds the settings of a run, which only `train` takes")
        entries = WHEN_NOT_SAVED | checked_record(entries, path)["settings"]
    values: dict[str, Any] = {}
    try:
        for key, value in entries.items():
            if (name := _name_of(key, value, hints)) in values:
                raise UsageError(f"{key} is given twice")
            values[name] = _read(key, value, hints[name])
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    return Config(values, is_of_a_run)


def _name_of(key: str, value: Any, hints: Mapping[str, Any]) -> str:
    name = key.strip().lower().lstrip("-").replace("-", "_")
    if name == "config":
        raise UsageError("one file cannot name another")
    if isinstance(value, dict) and name != "env_kwargs" and (name in hints or value.keys() & hints.keys()):
        raise UsageError(f"[{key}] is a table. The only table is [env_kwargs]; other keys go above it")
    if name not in hints:
        (nearest,) = difflib.get_close_matches(name, hints.keys() - {"config"}, n=1, cutoff=0)
        raise UsageError(f"unknown key {key!r}; did you mean {nearest}?")
    return name


def _read(key: str, value: Any, hint: Any) -> Any:
    """Text is read as it is on the command line."""
    kind, members, notes = parts_of(hint)
    if isinstance(value, list):
        raise UsageError(f"{key} is a list, but a file holds one run. Give each run its {key} as a flag")
    if isinstance(value, int | float | str | datetime.time) and not isinstance(value, bool):
        text = str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
        if text.lower() == "none" and type(None) in members:
            return None
        try:
            if read := parse_duration if DURATION in notes else _READERS.get(kind):
                value = read(text)
            elif kind in (str, Literal) and isinstance(value, str):
                value = text
        except ValueError as error:
            cause = f"{text!r} is not a number" if kind is float and DURATION not in notes else error
            raise UsageError(f"{key}: {cause}") from None
    check_value(key, value, hint)
    return value
