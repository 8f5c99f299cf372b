"""Named conditions of play in Atari."""

from collections.abc import Mapping
from typing import Any, Literal

from torchrl_stm.training.flag_groups import GameFlags
from torchrl_stm.training.ranges import check_value, flag

Protocol = Literal["default", "machado"]
_MACHADO = {
    "repeat_action_probability": 0.25,
    "full_action_space": True,
    "episodic_life": False,
    "noop_max": 0,
    "use_fire_reset": False,
    "frame_skip": 5,
    "max_num_frames_per_episode": 18_000,
}
CONDITIONS = tuple(_MACHADO)
PROTOCOLS = {"default": {name: getattr(GameFlags, name) for name in CONDITIONS}, "machado": _MACHADO}


def under_protocol(given: Mapping[str, Any]) -> dict[str, Any]:
    """These flags, with the conditions of their `protocol` in its place. The others override them."""
    others = dict(given)
    if (name := others.pop("protocol", None)) is None:
        return others
    check_value("--protocol", name, Protocol)
    return PROTOCOLS[name] | others


def protocol_name(conditions: Mapping[str, Any]) -> str:
    """The nearest protocol, and the flags that depart from it."""
    departures = {
        name: {key: conditions[key] for key in CONDITIONS if conditions[key] != values[key]}
        for name, values in PROTOCOLS.items()
    }
    nearest = min(departures, key=lambda name: len(departures[name]))
    return " ".join([nearest, *as_flags(departures[nearest])])


def as_flags(values: Mapping[str, Any]) -> list[str]:
    """As one would type them. Equal numbers are spelt alike."""

    def typed(name: str, value: Any) -> str:
        if isinstance(value, bool):
            return flag(name if value else f"no_{name}")
        return f"{flag(name)} {'none' if value is None else str(value).removesuffix('.0')}"

    return [typed(name, value) for name, value in values.items()]
