"""Game names as people type them."""

import difflib
import re
import unicodedata

from torchrl_stm.atari.game.games import games

_TWO_PLAYER = {"combat": "Combat", "joust": "Joust", "mazecraze": "MazeCraze", "warlords": "Warlords"}
_ID_PARTS = re.compile(r"^(ale_py:)?(ale/)?|(-ram)?(noframeskip|deterministic)?-v\d+$")


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, text.casefold()))


def resolve_game(text: str) -> str:
    """The canonical name of a game, such as "KungFuMaster".

    Letter case, spaces and punctuation do not matter, and Gymnasium ids are accepted. An id only
    names the game: a suffix such as "NoFrameskip-v4" or "-v5" implies no settings.
    """
    if not isinstance(text, str):
        raise TypeError(f"game must be a name such as 'Breakout', not {text!r}")
    typed = unicodedata.normalize("NFKC", text).strip().casefold()
    if typed.endswith((".bin", ".a26", ".rom")):
        raise ValueError(
            f"Unknown ROM {text!r}: a game's score, lives and end are known only for the ROMs that come "
            "with ale-py. Pass the name of one of those, such as 'Breakout'."
        )
    key = _letters(_ID_PARTS.sub("", typed))
    known = {_letters(name): name for name in games()}
    if key in known:
        return known[key]
    if key in _TWO_PLAYER:
        raise ValueError(f"{_TWO_PLAYER[key]} needs two players; ale-py ships its ROM but cannot play it.")
    close = difflib.get_close_matches(key, known, n=2, cutoff=0.7) or [k for k in known if key and key in k]
    if close:
        raise ValueError(f"Unknown game {text!r}. Did you mean {' or '.join(known[k] for k in close[:2])}?")
    raise ValueError(f"Unknown game {text!r}. The games are: {', '.join(known.values())}.")
