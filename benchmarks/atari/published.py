"""Others' scores in the 57 usual Atari games.

- N-CPL: O'Toole, Lipovetzky, Ramirez and Pearce (2021). The means for "classic" novelty that a notebook of
  github.com/stefanotoole/N-CPL prints, at commit d309b2e.
- IW(1): Lipovetzky, Ramirez and Geffner (2015), Table 1.
- Rainbow: Hessel et al. (2018), with no-op starts, as copied in github.com/seungjaeryanlee/rldb.
- PPO: github.com/vwxyzjn/cleanrl, docs/benchmark/ppo_atari_envpool_xla_jax.md, after 10M steps.
"""

from pathlib import Path

from benchmarks.rows import read_rows

_ROWS = read_rows(Path(__file__).with_suffix(".csv"))

PUBLISHED = {
    agent: {row["game"]: float(row[agent]) for row in _ROWS if row[agent]}
    for agent in _ROWS[0]
    if agent != "game"
}
"""By agent and game. A source may lack some games."""
