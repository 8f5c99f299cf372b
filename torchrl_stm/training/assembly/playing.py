"""`torchrl-stm play`: whole games by a rolling tree, with no network."""

from pathlib import Path
from typing import Any

from torchrl.envs import TransformedEnv

from torchrl_stm.kernels.threads import torch_on_one_thread
from torchrl_stm.training.assembly.evaluation import summary, video_path
from torchrl_stm.training.assembly.parts import make_task
from torchrl_stm.training.hardware import device_for
from torchrl_stm.training.learners.rolling import best_leaf_actor
from torchrl_stm.training.loop.compiling import announce_compiling
from torchrl_stm.training.loop.games import play_games
from torchrl_stm.training.loop.limits import refusing_by_flags
from torchrl_stm.training.options import PlayOptions
from torchrl_stm.training.protocols import as_flags
from torchrl_stm.training.settings import Settings
from torchrl_stm.transform import RollingTreeTransform
from torchrl_stm.tree.settings import ROLLING_OPTIONS


def tree_options_of(options: PlayOptions) -> dict[str, Any]:
    """The arguments of the `RollingTreeTransform` that plays."""
    candidates = {"candidates": options.candidates} if options.candidates else {}
    return {name: getattr(options, name) for name in ROLLING_OPTIONS} | candidates


def play(options: PlayOptions) -> dict[str, Any]:
    """What `torchrl-stm play --json` prints."""
    names = "env", "env_kwargs", "candidates", *(() if options.env else ("game", "backend"))
    chosen = {name: getattr(options, name) for name in names} | options.chosen_conditions()
    settings = Settings.from_preset("rolling", **chosen)
    name, device = settings.env or settings.game, device_for(settings, options.device)
    video = video_path(options.video, Path(f"{name}.mp4"))
    tree_options = tree_options_of(options)
    num_envs = min(options.num_envs, options.episodes)

    def make_tree(seed: int) -> RollingTreeTransform:
        return RollingTreeTransform(**tree_options, seed=seed)

    with refusing_by_flags(ROLLING_OPTIONS):
        (task := make_task(settings, device)).check()
        game = task.make_env(num_envs)
        # This sizes the trees, and compiles nothing.
        TransformedEnv(game, make_tree(0)).observation_spec.get("tree")
    with announce_compiling(), torch_on_one_thread():
        played = play_games(
            make_task(settings, device, emulator=options.emulator),
            make_tree,
            best_leaf_actor(),
            episodes=options.episodes,
            num_envs=num_envs,
            seed=options.seed,
            greedy=True,
            video=video,
            progress=options.progress,
        )
    emulator = "gymnasium" if options.env else options.emulator
    head = {"game": name, "step": 0, **tree_options, "emulator": emulator}
    head |= {"greedy": True, "seed": options.seed, "agent": _agent_name(options, tree_options)}
    return head | summary(played, settings, video)


def _agent_name(options: PlayOptions, tree_options: dict[str, Any]) -> str:
    usual = vars(PlayOptions()) | options.changed_defaults(is_continuous=options.candidates is not None)
    changes = {name: value for name, value in tree_options.items() if value != usual[name]}
    return " ".join(["play", *as_flags(changes)])
