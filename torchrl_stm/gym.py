"""Importing this registers the Atari emulator with Gymnasium, for `make` and `make_vec`."""

import gymnasium

_MODULE = "torchrl_stm.atari.gym_envs"

gymnasium.register(
    "torchrl_stm/Atari-v0", entry_point=f"{_MODULE}:AtariGame", vector_entry_point=f"{_MODULE}:AtariGames"
)
