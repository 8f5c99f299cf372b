import pytest
import torch
from torchrl.envs import TransformedEnv

from torchrl_stm import SoftTreeMaxActor, TabularEnv, TreeExpansionTransform, theory


@pytest.mark.parametrize("variant", ["cumulative", "exponentiated"])
@pytest.mark.parametrize("depth", [1, 2, 4])
@pytest.mark.parametrize("uniform", [True, False])
def test_closed_forms_equal_the_transform_and_actor_under_autograd(variant, depth, uniform):
    torch.manual_seed(depth)
    states, actions = 4, 2
    transitions = theory.random_mdp("random", num_states=states, num_actions=actions).transitions
    behaviour = torch.nn.Embedding(states, actions).double().requires_grad_(False)
    mdp = theory.MDP(
        transitions,
        torch.rand(states, actions),
        gamma=0.9,
        behaviour=None if uniform else behaviour.weight.softmax(-1),
    )
    env = TransformedEnv(
        TabularEnv(mdp.transitions, mdp.rewards, num_envs=states),
        TreeExpansionTransform(depth, gamma=0.9, max_width=None, behaviour=None if uniform else behaviour),
    )
    theta = torch.nn.Embedding(states, 1).double()
    actor = SoftTreeMaxActor(theta, variant=variant, beta=1.3)
    log_policy = actor(env.reset(state=torch.arange(states)))["logits"].log_softmax(-1)
    gradients = [torch.autograd.grad(x, theta.weight, retain_graph=True)[0] for x in log_policy.flatten()]

    exact = theory.tree_policy(mdp, theta.weight.detach()[:, 0], depth=depth, variant=variant, beta=1.3)
    torch.testing.assert_close(log_policy.exp(), exact.probabilities, rtol=0, atol=1e-12)
    torch.testing.assert_close(
        torch.stack(gradients).view(states, actions, states), exact.log_gradients, rtol=0, atol=1e-12
    )
