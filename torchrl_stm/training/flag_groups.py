"""The flags of `train`, in the groups of its `--help`. Their defaults are those of `--preset on-policy`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from torchrl_stm.training.ranges import (
    COUNT,
    DEPTH,
    FRACTION,
    HOLD,
    NON_NEGATIVE,
    POSITIVE,
    SEED,
    SIZE,
    Range,
)
from torchrl_stm.training.readers import DURATION, ENV_ID, KEYWORDS

Backend = Literal["auto", "numba", "triton"]
Precision = Literal["auto", "float32", "bfloat16"]
SCORE_WINDOW = 20
"""The number of recent games whose mean is a run's score."""
FRAMES_OF_A_GAME = 108_000
MOST_WEIGHT = 1e15  # The square of a gradient's norm must fit in float32.


@dataclass(frozen=True, kw_only=True)
class RunFlags:
    """What most runs need."""

    game: str = "Breakout"
    """The game, as in KungFuMaster, kung_fu_master or ALE/KungFuMaster-v5. A suffix implies no settings."""
    env: Annotated[str | None, ENV_ID] = None
    """A Gymnasium env in the place of a game: its id, or module:ID for one that the module registers."""
    preset: Literal["default", "held", "on-policy", "ppo", "paper", "rolling"] = "default"
    """The values to start from. Other flags override them. 'held' is 'default'. With --env: 'rolling'."""
    total_steps: Annotated[int | None, COUNT] = 20_000
    """Stop after this many agent steps, over all envs and ranks, rounded up to whole batches."""
    time_limit: Annotated[float | None, POSITIVE, DURATION] = None
    """Stop after this much training over all resumes, as in 90s, 30m, 12h or 7d. Lifts the default steps."""
    seed: Annotated[int, SEED] = 0
    """Seeds the weights, the games, the actions and the pruning."""
    out: Path | None = None
    """The run folder. By default a new one under runs/."""
    resume: Path | None = None
    """Continue the run in this folder, with its saved settings."""


@dataclass(frozen=True, kw_only=True)
class TreeFlags:
    """The tree. --preset rolling reads the first five."""

    depth: Annotated[int, DEPTH] = 1
    """Steps of look-ahead. 0 is the PPO baseline: plain softmax, with beta fixed at 1."""
    hold: Annotated[int, HOLD] = 1
    """Steps for which a path repeats an action. In the default preset, --depth follows it."""
    max_width: Annotated[int | None, COUNT] = 1024
    """The most nodes on one level of a tree. 'none' never prunes."""
    beta: Annotated[float, Range(0, MOST_WEIGHT, above=True)] = 20.0
    """The inverse temperature, or its first value if it is learned."""
    gamma: Annotated[float, Range(0, 1, above=True)] = 0.99
    """The discount, in the tree and in the returns."""
    prune: Literal["topk", "sample", "unbiased"] = "topk"
    """How a level that is too wide is cut."""
    prune_by: Literal["network", "reward"] = "network"
    """Rank nodes by reward plus the leaf score, or by reward alone, which is cheaper."""
    variant: Literal["cumulative", "exponentiated"] = "cumulative"
    """Average the paths' scores before or after the exponential."""
    leaf_score: Literal["value", "critic", "plain"] = "critic"
    """'value' is the critic's detached value; 'critic' adds a learned residual; 'plain' is the paper's."""
    learn_beta: bool = False
    """Train beta with the network."""
    probability_floor: Annotated[float, FRACTION] = 0.0
    """The weight of a uniform policy that is mixed into the action probabilities."""
    root_mix: Annotated[float, FRACTION] = 0.5
    """Above 0, mix the root's own logits into the tree's, with a learned weight that starts here."""
    critic: Literal["root", "tree"] = "root"
    """The critic sees the root, or takes the tree's best reward plus discounted leaf value."""


@dataclass(frozen=True, kw_only=True)
class RollingFlags:
    """For --preset rolling alone."""

    weigh: Literal["score", "rank"] = "rank"
    """Whether the draw favours a path by its score, or by its rank. --beta says how strongly."""
    novelty: Annotated[float, NON_NEGATIVE] = 0.4
    """How strongly the draw favours states that have lately been rare."""
    switch: Annotated[float, FRACTION] = 0.25
    """The mean chance that a path takes a new action at a step inside a stretch."""
    persist: Annotated[float, FRACTION] = 0.85
    """The chance that a path goes into its next stretch as it was."""
    budget: Annotated[float, Range(1)] = 1.7
    """The tree may spend this times --max-width simulator steps for each step played."""
    explore: Annotated[float, FRACTION] = 0.1
    """The behaviour policy's uniform share, or the proposal's least spread. At 1 neither learns."""
    n_steps: Annotated[int, COUNT] = 32
    """The most rewards in a target of the value."""


@dataclass(frozen=True, kw_only=True)
class LearningFlags:
    """Batches and updates."""

    num_envs: Annotated[int, COUNT] = 8
    """Games played at once on each rank."""
    rollout_steps: Annotated[int, COUNT] = 64
    """Steps of each env in a batch."""
    minibatch_size: Annotated[int, Range(2)] = 32
    """Steps in a gradient update on each rank. With PPO it must divide the batch."""
    learning_rate: Annotated[float, NON_NEGATIVE] = 7e-4
    """Adam's step size."""
    anneal: bool = False
    """Take the learning rate and the clipping range linearly to 0 over --total-steps, else --time-limit."""
    critic_coeff: Annotated[float, Range(0, MOST_WEIGHT)] = 1.0
    """The weight of the value's error in the loss. In a rolling tree, 0 leaves the value out."""
    replay_ratio: Annotated[float, NON_NEGATIVE] = 0.0
    """How often, on average, a stored step is learned from. With PPO, 0 turns replay off."""
    replay_size: Annotated[int, COUNT] = 32_768
    """The steps that each rank keeps for replay, rounded up to whole batches."""
    max_grad_norm: Annotated[float, POSITIVE] = 0.5
    """Gradients are clipped to this norm."""


@dataclass(frozen=True, kw_only=True)
class PPOFlags:
    """For every preset but rolling."""

    epochs: Annotated[int, NON_NEGATIVE] = 3
    """PPO's passes over each batch. 0 turns the policy gradient off."""
    clip_epsilon: Annotated[float, Range(0, 0.99, above=True)] = 0.2
    """PPO's clipping range."""
    gae_lambda: Annotated[float, FRACTION] = 0.95
    """The lambda of generalised advantage estimation."""
    entropy_coeff: Annotated[float, Range(0, MOST_WEIGHT)] = 0.0
    """The weight of the entropy bonus."""
    tree_lambda: Annotated[float, FRACTION] = 0.8
    """The lambda of the tree's value targets."""


@dataclass(frozen=True, kw_only=True)
class NetworkFlags:
    """The network's size and inputs."""

    channels: Annotated[int, Range(1, 2**16)] = 16
    """Channels of the first convolution; the other two have twice as many."""
    hidden_size: Annotated[int, Range(1, 2**24)] = 256
    """Units of the layer after the convolutions."""
    layer_norm: bool = False
    """Normalise the hidden layer, and start the critic at 0."""
    subtract_background: bool = True
    """The network sees each frame less the game's median frame, which leaves what moves."""


@dataclass(frozen=True, kw_only=True)
class GameFlags:
    """The rules of an Atari game. --protocol sets several at once."""

    frame_skip: Annotated[int, Range(1, FRAMES_OF_A_GAME)] = 4
    """Frames in an agent step."""
    noop_max: Annotated[int, Range(0, FRAMES_OF_A_GAME)] = 30
    """A game starts with up to this many no-ops."""
    use_fire_reset: bool = True
    """Press fire after a reset."""
    episodic_life: bool = True
    """A lost life ends the learner's episode. Scores are always of whole games."""
    reward_clipping: bool = True
    """The learner sees the sign of each reward. Scores are never clipped."""
    terminal_reward: Annotated[float, Range(-1e6, 1e6)] = -1.0
    """Added to the learner's reward, in the tree too, when its episode ends: the value of a lost life."""
    repeat_action_probability: Annotated[float, FRACTION] = 0.0
    """Sticky actions. The tree assumes that there are none."""
    full_action_space: bool = False
    """Offer all 18 actions, not only the game's own."""
    max_num_frames_per_episode: Annotated[int, SIZE] = FRAMES_OF_A_GAME
    """Cut a game off after this many frames."""


@dataclass(frozen=True, kw_only=True)
class EnvFlags:
    """For --env alone."""

    env_kwargs: Annotated[dict[str, Any], KEYWORDS] = field(default_factory=dict, hash=False)
    """The env's keyword arguments, as in is_slippery=false max_episode_steps=500."""
    candidates: Annotated[int | None, Range(1, 4096)] = None
    """For continuous actions: how many are drawn wherever a path chooses. The preset sets it for them."""


@dataclass(frozen=True, kw_only=True)
class HardwareFlags:
    """Where a run runs. A resume may change these."""

    device: str = "auto"
    """Where the network runs: cpu, cuda, cuda:N, or auto for a GPU where there is one."""
    backend: Backend = "auto"
    """The emulator's build: numba on the CPU, or triton on a GPU."""
    precision: Precision = "auto"
    """Of the network's trunk; auto is bfloat16 on a GPU that has it, else float32. Scores stay float32."""
    threads: Annotated[int | None, Range(1, 4096)] = None
    """CPU threads of each rank. By default the emulator takes all, and torch one (paper: all)."""


@dataclass(frozen=True, kw_only=True)
class OutputFlags:
    """Checkpoints and logs."""

    overwrite: bool = False
    """Replace the run that is in --out."""
    checkpoint_every: Annotated[int, COUNT] = 10_000
    """Steps between checkpoints. One is also written at the end, and on Ctrl-C or SIGTERM."""
    keep_checkpoints: Annotated[int, Range(2)] = 2
    """How many of the newest checkpoints to keep."""
    log_every: Annotated[int, COUNT] = 1024
    """Steps between rows of metrics."""
    variance_samples: Annotated[int, NON_NEGATIVE] = 16
    """Steps whose gradients estimate the variance in each row, at a backward pass each. 0 turns it off."""
    logger: Literal["csv", "tensorboard", "wandb"] = "csv"
    """Where metrics go. The CSV files are written in any case."""
    progress: bool = True
    """Show a progress bar."""
