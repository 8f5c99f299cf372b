"""What sets one experiment apart from another. Runs that differ only in their game and seed are one."""

from typing import Any

from torchrl_stm.training.protocols import CONDITIONS, as_flags
from torchrl_stm.training.quirks import starting_values
from torchrl_stm.training.settings import CHANGEABLE_ON_RESUME, Settings


def choices(settings: Settings) -> dict[str, Any]:
    """The preset, and each departure from it but the depth."""
    given = {
        name: getattr(settings, name) for name in ("depth", "env", "candidates", "repeat_action_probability")
    }
    given["hold"] = settings.hold if settings.hold > 1 or settings.replay_ratio else None
    preset = Settings(**starting_values(settings.preset, given)).saved() | {"hold": 1}
    skipped = {"seed", "game", "env", "depth", *CHANGEABLE_ON_RESUME}
    departures = {k: v for k, v in settings.saved().items() if k not in skipped and v != preset[k]}
    # Annealing makes the length of a run part of the experiment.
    length = {"total_steps": settings.total_steps} if settings.anneal else {}
    return {"preset": settings.preset, **departures, **length}


def training_name(settings: Settings) -> str:
    """The flags of the run, without its game, seed and protocol."""
    own = {
        name: value for name, value in choices(settings).items() if name not in (*CONDITIONS, "env_kwargs")
    }
    limits = {name: value for name in ("total_steps", "time_limit") if (value := getattr(settings, name))}
    return " ".join(["train", *as_flags({"preset": settings.preset, "depth": settings.depth} | own | limits)])
