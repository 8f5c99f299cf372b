"""Cuts a tree's depth into the stretches that are simulated in one call each."""

from typing import NamedTuple

from torchrl_stm.tree.entry.layout import TreeLayout
from torchrl_stm.tree.protocol import ForwardModel, States
from torchrl_stm.tree.settings import TreeSettings


class Stretch(NamedTuple):
    """Steps over which no path branches.

    Attributes:
        start: The depth of the nodes that it leaves from.
        steps: Its length.
        chooses: Whether a path picks an action at its start. Otherwise the path repeats its last.
        seen: How many of the newest frames at its end a network may yet be given.
        drawn: How many of its last steps the model is asked to draw.
        is_last: Whether nothing will grow from its ends.
        is_held: Whether a path has one action for all of its steps, and not one for each.
    """

    start: int
    steps: int
    chooses: bool
    seen: int
    drawn: int
    is_last: bool = False
    is_held: bool = True

    @property
    def end(self) -> int:
        return self.start + self.steps


def plan_stretches(
    settings: TreeSettings, layout: TreeLayout, model: ForwardModel, states: States
) -> list[Stretch]:
    """`states` are any of the model's."""
    depth, hold, size = int(settings.depth), int(settings.hold), layout.stack_size
    longest = longest_stretch(settings, layout, model, states)
    stretches = []
    for start in range(0, depth, longest):
        end = min(start + longest, depth)
        seen = max(0, size - (_next_look(settings, layout, end) - end))
        # `step` draws in any case, and a later tree may want the frame.
        drawn = min(end - start, seen if model._has_own_rollout else size)
        stretches.append(Stretch(start, end - start, start % hold == 0, seen, drawn, is_last=end == depth))
    return stretches


def longest_stretch(settings: TreeSettings, layout: TreeLayout, model: ForwardModel, states: States) -> int:
    may_branch_at_any_step = layout.num_outcomes > 1 or layout.form.masked
    # A loop over `step` gains nothing from a longer call, and would hide steps that can be shared.
    shares_steps = not model._has_own_rollout and settings.merge and model.merge_key(states) is not None
    return 1 if may_branch_at_any_step or shares_steps else int(settings.hold)


def _next_look(settings: TreeSettings, layout: TreeLayout, depth: int) -> int:
    """The first level from `depth` on whose observations a network may be given."""
    scored = settings.scorer is not None and any(layout.crowded[depth:])
    asks = callable(settings.behaviour) or settings.proposal is not None
    for level in range(depth, settings.depth):
        may_choose = level % settings.hold == 0 or layout.form.masked
        if (scored and layout.branching(level) > 1) or (asks and may_choose):
            return level
    return int(settings.depth)
