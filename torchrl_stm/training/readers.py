"""Counts, durations and paths, as people type them."""

import ast
import contextlib
import decimal
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tyro.constructors import PrimitiveConstructorSpec, PrimitiveTypeInfo


def parse_count(text: str) -> int:
    """A whole number such as 100000, 100_000, 1e5, 100k, 0.1M or 1,000,000."""
    # One comma could be a decimal comma, and "m" could be minutes: those are refused, not guessed.
    digits = text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3}){2,}|\d{2,3},000", text) else text
    match = re.fullmatch(r"([-+]?[\d_.]+(?:[eE][-+]?\d{1,2})?)([kKM]?)", digits.strip())
    try:
        if match:
            value = decimal.Decimal(match[1]) * {"": 1, "k": 1000, "K": 1000, "M": 10**6}[match[2]]
            if value == int(value) and not re.fullmatch(r"\d{1,3}\.000", digits):
                return int(value)
    except decimal.InvalidOperation:
        pass
    raise ValueError(f"{text!r} is not a whole number such as 100000, 100_000, 1e5 or 100k")


def parse_duration(text: str) -> float:
    """Seconds, from 90, 90s, 30m, 1.5h, 7d, 1h30m or 12:00:00."""
    compact = text.lower().replace(" ", "")
    if match := re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", compact):
        compact = "{}h{}m{}s".format(*match.groups())
    number = r"(\d+(?:\.\d+)?)"
    units = ("d(?:ays?)?", "h(?:ours?|rs?)?", "m(?:inutes?|ins?)?", "s(?:econds?|ecs?)?")
    if re.fullmatch(number, compact):
        return float(compact)
    if compact and (match := re.fullmatch("".join(f"(?:{number}{unit})?" for unit in units), compact)):
        return sum(float(n or 0) * size for n, size in zip(match.groups(), (86400, 3600, 60, 1), strict=True))
    raise ValueError(f"{text!r} is not a duration such as 90s, 30m, 12h or 7d")


def parse_path(text: str) -> Path:
    if not text.strip():
        raise ValueError("the path is empty")
    try:
        return Path(text).expanduser()
    except RuntimeError:  # It starts with "~" but names no user.
        return Path(text)


def parse_keywords(words: list[str]) -> dict[str, Any]:
    """From NAME=VALUE words, or from one JSON object. A value is JSON, a Python literal, or else text."""
    if len(words) == 1 and words[0].lstrip().startswith("{"):
        if not isinstance(given := _parse_value(words[0]), dict):
            raise ValueError(f"{words[0]!r} is not a JSON object")
        return given
    keywords: dict[str, Any] = {}
    for word in words:
        name, equals, value = (part.strip() for part in word.partition("="))
        if not (equals and name.isidentifier() and value):
            raise ValueError(f"{word!r} is not NAME=VALUE, as in is_slippery=false")
        if name in keywords:
            raise ValueError(f"{name} is given twice")
        keywords[name] = _parse_value(value)
    return keywords


def _parse_value(text: str) -> Any:
    for read in json.loads, ast.literal_eval:
        with contextlib.suppress(ValueError, SyntaxError, TypeError):
            # By way of JSON, so that it is what a resume will read.
            return json.loads(json.dumps(read(text)))
    if text[0] in "[({\"'" or "=" in text:
        raise ValueError(f"cannot read {text!r}. Put a space between two arguments, and quotes round a list")
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)


def _reader(metavar: str, read: Callable[[str], Any], *, optional: bool = False) -> PrimitiveConstructorSpec:
    return PrimitiveConstructorSpec(
        nargs=1,
        metavar=metavar,
        instance_from_str=lambda words: None if optional and words[0].lower() == "none" else read(words[0]),
        is_instance=lambda _: True,
        str_from_instance=lambda value: ["none" if value is None else str(value)],
    )


def reader_for(info: PrimitiveTypeInfo) -> PrimitiveConstructorSpec | None:
    """The tyro rule for every whole number and path."""
    if info.type in (int, int | None):
        return _reader("N", parse_count, optional=info.type is not int)
    return _reader("PATH", parse_path) if info.type in (Path, Path | None) else None


DURATION = _reader("DURATION", parse_duration, optional=True)
KEYWORDS = PrimitiveConstructorSpec(
    nargs="*",
    metavar="[NAME=VALUE ...]",
    instance_from_str=parse_keywords,
    is_instance=lambda _: True,
    str_from_instance=lambda value: [json.dumps(value)],
)
ENV_ID = _reader("ID", str.strip)
