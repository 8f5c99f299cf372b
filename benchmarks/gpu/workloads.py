"""Console states from random play, which the GPU measurements start from."""

import torch

from torchrl_stm import AtariEnv
from torchrl_stm.atari.builds.emulator import hold
from torchrl_stm.atari.env import episodes_of

TREE_DEPTH = 12
_ENTRIES = "states", "game_frames", "ale_states", "has_played"


def sample_episodes(game, env_count=64, step_count=2048, interval=4):
    """Shuffled rows of `Episodes.data` from all stages of play, so that games end at their long-run rate."""
    env = AtariEnv(game, num_envs=env_count, obs_type="ram")
    env.simulator.emulator.recompile()
    env.set_seed(0)
    generator, samples = torch.Generator().manual_seed(0), []
    current, data = env.reset(), episodes_of(env).data
    for step in range(step_count):
        current["action"] = torch.randint(len(env.action_names), (env_count,), generator=generator)
        _, current = env.step_and_maybe_reset(current)
        if step % interval == 0:
            samples.append({name: data[name].clone() for name in _ENTRIES})
    order = torch.randperm(len(samples) * env_count, generator=generator)
    return {name: torch.cat([sample[name] for sample in samples])[order] for name in _ENTRIES}


def load_episodes(env, samples):
    """Puts the games of `samples` into an env that has been reset."""
    data = episodes_of(env).data
    rows = torch.arange(len(data["states"])) % len(samples["states"])
    for name, values in samples.items():
        data[name].copy_(values[rows])


def sample_commands(emulator, count, generator):
    actions = torch.tensor(emulator.game.minimal_actions)
    return hold(actions[torch.randint(len(actions), (count,), generator=generator)], 4).to(emulator.device)


def sample_descendants(emulator, roots, width, generator):
    """`width` states for each root, after TREE_DEPTH random steps."""
    states = roots.to(emulator.device).repeat_interleave(width, 0)
    screens = emulator.screen_from(emulator.game.first_start().screen)[None]
    for _ in range(TREE_DEPTH):
        commands = sample_commands(emulator, len(states), generator)
        states = emulator.advance(states, commands, screens, keep_screens=False, drawn=0).states
    return states
