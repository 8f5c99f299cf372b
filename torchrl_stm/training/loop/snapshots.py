"""Moves a run's live state to and from a checkpoint."""

from typing import NamedTuple

from torchrl.envs import TransformedEnv

from torchrl_stm.training.loop.learner import Learner, LearnerState
from torchrl_stm.training.loop.progress import Run
from torchrl_stm.training.loop.scores import ScoreKeeper
from torchrl_stm.training.store.checkpoints import FORMAT, Checkpoint, save_checkpoint
from torchrl_stm.training.store.versions import versions


class LiveState(NamedTuple):
    learner: Learner
    env: TransformedEnv
    scores: ScoreKeeper


def save(run: Run, live: LiveState) -> None:
    """Called on every rank, between batches."""
    learner, env, scores = live
    state = learner.state_dict()
    own = {
        "game": dict(env.base_env.state_dict()),
        "pruning": env.transform.get_extra_state(),
        "scores": scores.unfinished,
    }
    by_rank = run.ranks.gather(own)
    replays = [replay for replay in run.ranks.gather(state["replay"]) if replay is not None]
    if not run.ranks.leads:
        return
    checkpoint = Checkpoint(
        format=FORMAT,
        versions=versions(),
        settings=run.settings.saved(),
        step=run.step,
        seconds=run.seconds,
        games=run.games,
        recent_scores=list(run.recent_scores),
        weights=state["weights"],
        optimizer=state["optimizer"],
        ranks=by_rank,
        replay=replays,
    )
    save_checkpoint(run.folder.checkpoints, checkpoint, keep=run.settings.keep_checkpoints)


def restore(checkpoint: Checkpoint, rank: int, live: LiveState) -> None:
    (learner, env, scores), own = live, checkpoint["ranks"][rank]
    replay = checkpoint["replay"][rank] if checkpoint.get("replay") else None
    learner.load_state_dict(
        LearnerState(weights=checkpoint["weights"], optimizer=checkpoint["optimizer"], replay=replay)
    )
    env.base_env.load_state_dict(own["game"])
    env.transform.set_extra_state(own["pruning"])
    scores.unfinished = own["scores"].clone()
