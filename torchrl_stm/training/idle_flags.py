"""Flags that others leave with nothing to do. They get a warning, since a sweep may well give them."""

from collections.abc import Collection, Iterator

from torchrl_stm.training.errors import tell
from torchrl_stm.training.options import PlayOptions
from torchrl_stm.training.ranges import flag
from torchrl_stm.training.settings import Settings

_OF_POLICY_GRADIENT = "minibatch_size", "clip_epsilon", "gae_lambda", "entropy_coeff", "critic"


def warn_of_idle_flags(options: Settings | PlayOptions, given: Collection[str]) -> None:
    """`given` are the names of the flags that the user chose."""
    reasons: dict[str, str] = {}
    for names, reason in _idle(options):
        reasons = dict.fromkeys(names, reason) | reasons
    for name in given:
        if name in reasons:
            tell(f"warning: {flag(name)} has no effect, because {reasons[name]}")
    if "hold" in given and 0 < options.depth < options.hold:
        tell(f"warning: --hold {options.hold} is cut short by --depth {options.depth}")


def _idle(options: Settings | PlayOptions) -> Iterator[tuple[tuple[str, ...], str]]:
    if options.depth == 0:
        yield ("hold", "max_width", "prune", "prune_by", "variant", "critic"), "--depth 0 grows no tree"
    if options.beta == 0:
        yield ("weigh",), "--beta 0 favours no path"
    if isinstance(options, Settings):
        yield from _idle_in_training(options)


def _idle_in_training(settings: Settings) -> Iterator[tuple[tuple[str, ...], str]]:
    if settings.out is None:
        yield ("overwrite",), "without --out a run gets a new folder"
    if settings.rolls:
        if settings.critic_coeff == 0:
            yield ("n_steps",), "--critic-coeff 0 leaves the value out"
        return
    if settings.depth == 0 and settings.beta == 1 and not settings.learn_beta:
        yield ("root_mix",), "at --depth 0 the logits are already the root's own"
    if settings.max_width is None:
        yield ("prune", "prune_by"), "--max-width none never prunes"
    if settings.depth <= settings.hold:
        one_path = "the tree has one path for each action unless --depth is above --hold"
        yield ("max_width", "prune", "prune_by", *(["variant"] * (settings.leaf_score == "value"))), one_path
    if settings.replay_ratio == 0:
        yield ("replay_size", "tree_lambda"), "--replay-ratio 0 turns replay off"
    if settings.epochs == 0:
        yield (*_OF_POLICY_GRADIENT, "critic_coeff", "learn_beta"), "--epochs 0 turns PPO's update off"
    has_weights = settings.leaf_score != "value" or settings.root_mix > 0 or settings.learn_beta
    if not has_weights:
        names = _OF_POLICY_GRADIENT if settings.critic_coeff == 0 else ("clip_epsilon", "entropy_coeff")
        yield names, "with --leaf-score value and --root-mix 0 the policy has no weights of its own"
