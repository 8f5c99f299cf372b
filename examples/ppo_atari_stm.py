"""SoftTreeMax-PPO on Atari: look ahead, act, and learn from both what happened and what was simulated.

python examples/ppo_atari_stm.py
python examples/ppo_atari_stm.py --game KungFuMaster --hold 4 --total-steps 1e5 --out runs/kung-fu
python examples/ppo_atari_stm.py --preset paper --depth 8 --max-width 1024

It takes the flags of `torchrl-stm train` (see --help), and trains the same weights.
"""

from statistics import fmean

from tensordict import TensorDictBase
from torch.nn.utils import clip_grad_norm_
from torchrl.collectors import Collector
from torchrl.envs import TransformedEnv
from torchrl.objectives import LossModule

from torchrl_stm import AtariEnv, SoftTreeMaxActor, SoftTreeMaxPPOLoss, TreeExpansionTransform, TreeValueLoss
from torchrl_stm.training import (
    Advantages,
    AtariCritic,
    AtariNetwork,
    AtariPolicy,
    Lifecycle,
    Settings,
    load_agent,
    minibatches,
    open_run,
    parse_settings,
    short_errors,
)


def main(flags: Settings) -> None:
    # The run owns the folder with the metrics, the learning curve and the checkpoints.
    with open_run(flags) as run:
        flags = run.settings
        game = AtariEnv(
            flags.game,
            num_envs=flags.num_envs,
            device=run.device,
            backend=flags.backend,
            **flags.game_options(),
        )
        game.set_seed(run.game_seed)

        # One CNN with two heads: a value, which scores the leaves, and logits for the root.
        network = AtariNetwork(game.action_spec.n, merge_patches=True, **flags.network_options())
        network.to(run.device)
        critic = AtariCritic(network, best_leaf=flags.critic == "tree")

        # After each step the transform holds each action for `hold` steps, to `depth`, and writes "tree".
        expansion = TreeExpansionTransform(
            depth=flags.depth,
            hold=flags.hold,
            gamma=flags.gamma,
            max_width=flags.max_width,
            prune=flags.prune,
            scorer=network if flags.prune_by == "network" else None,
            store_next=critic.best_leaf,
            seed=run.pruning_seed,
        )

        # An action's logit is beta times its path's rewards and leaf score, mixed with the root's own logit.
        actor = SoftTreeMaxActor(
            network,
            variant=flags.variant,
            beta=flags.beta,
            learn_beta=flags.learn_beta,
            probability_floor=flags.probability_floor,
            root_mix=flags.root_mix,
            learn_root_mix=flags.root_mix > 0,
            root_net=AtariPolicy(network) if flags.has_root_net else None,
        )
        collector = Collector(
            TransformedEnv(game, expansion),
            actor,
            frames_per_batch=flags.batch_size,
            return_same_td=True,
            auto_register_policy_transforms=False,
        )

        # Where the policy gradient does not reach the leaves, PPO need not score them again.
        ppo_loss = SoftTreeMaxPPOLoss(
            actor.get_policy_head() if flags.trains_head else actor,
            critic,
            entropy_coeff=flags.entropy_coeff,
            critic_coeff=flags.critic_coeff,
            normalize_advantage=True,
            functional=False,
        )
        advantages = Advantages(critic, gamma=flags.gamma, lmbda=flags.gae_lambda)
        tree_loss = TreeValueLoss(AtariCritic(network), lmbda=flags.tree_lambda)

        # The lifecycle has Adam and the replay buffer, and logs and saves between batches.
        with Lifecycle(run, collector, actor, ppo_loss) as lifecycle:
            optimizer = lifecycle.optimizer

            def update(loss: LossModule, steps: TensorDictBase) -> None:
                with lifecycle.sharing_features():  # the actor and the critic share one pass of the CNN
                    losses = loss(steps)
                total = sum(value for name, value in losses.items() if name.startswith("loss"))
                optimizer.zero_grad()
                if total.requires_grad:  # with --root-mix 0, the default policy has no weights of its own
                    total.backward()
                lifecycle.average_gradients(total)  # over the processes of torchrun
                grad_norm = clip_grad_norm_(optimizer.param_groups[0]["params"], flags.max_grad_norm)
                lifecycle.record(losses, grad_norm)
                optimizer.step()

            for batch in lifecycle.collect():
                # The policy learns from the fresh steps, by ordinary PPO.
                batch = lifecycle.measure(advantages(batch))
                for _ in range(flags.epochs):
                    for steps in minibatches(batch, flags.minibatch_size):
                        update(ppo_loss, steps)

                # The critic learns from old trees, whose leaves it scores anew for its targets.
                if lifecycle.replay is not None:
                    lifecycle.replay.extend(batch)
                    for _ in range(flags.replay_updates):
                        update(tree_loss, lifecycle.replay.sample())

    # The games of training were played by earlier policies, so the final one plays its own.
    if run.ranks.leads:
        print("Playing 4 games with the final policy, for at most a minute", flush=True)
        agent = load_agent(run.folder.path, device=flags.device, merge_patches=True)
        scores, unfinished = agent.play(4, time_limit=60)
        each = ", ".join(f"{score:g}" for score in scores)
        note = f"; {unfinished} not over yet" if unfinished else ""
        print(f"The final policy scores {fmean(scores):.1f} in {flags.game} (games: {each}{note})")


if __name__ == "__main__":
    with short_errors():
        main(parse_settings(held=True))
