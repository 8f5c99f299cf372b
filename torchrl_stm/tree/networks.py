"""Runs a user's networks in bounded memory, and checks what they and a behaviour policy give."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from tensordict import NestedKey, TensorDict, TensorDictBase
from tensordict.nn import TensorDictModuleBase
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils.checkpoint import checkpoint

from torchrl_stm.kernels.arrays import Array, to_array
from torchrl_stm.kernels.host import HostReader
from torchrl_stm.tree.choices import ActionTable
from torchrl_stm.tree.policies import Reading, Role, reading_of
from torchrl_stm.tree.protocol import Observations
from torchrl_stm.tree.settings import Network

DEFAULT_CHUNK_SIZE = 4096
# A CPU is fastest while a batch's activations stay near its caches.
_CPU_BATCH = 256


def evaluate(
    network: Network,
    observe: Callable[[Tensor], Observations],
    stacks: Tensor,
    *,
    name: str,
    chunk_size: int = DEFAULT_CHUNK_SIZE,
) -> Tensor:
    """Returns `network(observe(stacks))`, keeping the activations of at most `chunk_size` rows.

    The other rows are computed again in the backward pass, their observations included. The network runs
    where its weights are, and the result is where `stacks` are.
    """
    network = over_observations(network, name)
    device = device_of(network, stacks.device)
    batch = min(chunk_size, _CPU_BATCH) if device.type == "cpu" else chunk_size

    def run(module: Network, part: Tensor, _marker: Tensor | None = None) -> Tensor:
        output = module(observe(part).to(device))
        if not isinstance(output, Tensor) or output.shape[:1] != (len(part),):
            got = f"shape {list(output.shape)}" if isinstance(output, Tensor) else type(output).__name__
            raise ValueError(
                f"{name} must return a tensor with one row for each of its "
                f"{len(part)} observations, got {got}."
            )
        return output.to(part.device)

    # The backward pass starts with the last rows, which frees their activations before it needs more.
    recomputed = max(0, len(stacks) - chunk_size) if torch.is_grad_enabled() else 0
    outputs = []
    if recomputed:
        pinned = _with_current_weights(network)
        # `checkpoint` repeats random draws, such as dropout's, only on the devices of its arguments.
        marker = torch.empty(0, device=device)
        for part in stacks[:recomputed].split(batch):
            outputs.append(checkpoint(run, pinned, part, marker, use_reentrant=False))
    outputs += [run(network, part) for part in stacks[recomputed:].split(batch)]
    return outputs[0] if len(outputs) == 1 else torch.cat(outputs)


def over_observations(
    network: Any,
    name: str,
    role: Role = "score",
    *,
    out_key: NestedKey | None = None,
    actions: ActionTable = lambda: None,
) -> Any:
    """Makes a `TensorDictModule` a function from observations to what `role` asks for. Others are that."""
    if not isinstance(network, TensorDictModuleBase):
        return network
    return _OverObservations(reading_of(network, name, role, out_key), actions)


class _OverObservations(nn.Module):
    def __init__(self, reading: Reading, actions: ActionTable) -> None:
        super().__init__()
        self.reading, self.actions = reading, actions
        for place, part in enumerate(reading.body + reading.heads):  # so that their weights are found
            self.add_module(str(place), part)

    def forward(self, observations: Observations) -> Any:
        reading = self.reading
        return reading.result(reading.run(_as_inputs(reading, observations)), self.actions)


def _as_inputs(reading: Reading, observations: Observations) -> TensorDictBase:
    keys = reading.in_keys
    if isinstance(observations, Tensor):
        observations = TensorDict({keys[0]: observations}, [len(observations)])
    if any(observations.get(key, None) is None for key in keys):
        raise KeyError(
            f"{reading.name} reads {keys}, and the leaves do not have them all. "
            f"Pass TreeExpansionTransform(observation_key={keys})."
        )
    return observations


def device_of(network: Network, otherwise: torch.device) -> torch.device:
    """Where the weights of a module, or of a method's module, are."""
    module = getattr(network, "__self__", network)
    weight = next(module.parameters(), None) if isinstance(module, nn.Module) else None
    return otherwise if weight is None else weight.device


def as_scores(output: Tensor, num_actions: int, name: str) -> Tensor:
    """A network's `[N]`, `[N, 1]` or `[N, A]` output as `[N, 1]` or `[N, A]`, in at least float32."""
    if not isinstance(output, Tensor):
        raise TypeError(f"{name} must return a tensor, got {type(output).__name__}.")
    if output.shape[1:] not in ((), (1,), (num_actions,)):
        raise ValueError(
            f"{name} must return shape [N], [N, 1] or [N, {num_actions}] for N observations, "
            f"got {list(output.shape)} for N={len(output)}."
        )
    scores = output.unsqueeze(1) if output.ndim == 1 else output
    return scores.to(torch.promote_types(scores.dtype, torch.float32))


def mean_score(scores: Tensor, legal: Tensor | None) -> Tensor:
    """The mean of `[..., 1]` or `[..., A]` scores, over the `legal` actions if there is a mask."""
    if legal is None or scores.shape[-1] == 1:
        return scores.mean(-1)
    return scores.where(legal, 0).sum(-1) / legal.sum(-1).clamp_min(1)


def _with_current_weights(network: Network) -> Network:
    # TorchRL's losses lend a module its weights for the forward pass only.
    if not isinstance(network, nn.Module):
        return network
    weights = {**dict(network.named_parameters()), **dict(network.named_buffers())}
    return lambda observations: functional_call(network, weights, (observations,))


def fixed_distribution(probabilities: Tensor | Sequence[float] | None, num_actions: int) -> Tensor:
    """Checks a user's `[A]` probabilities. `None` is uniform."""
    if probabilities is None:
        return torch.full((num_actions,), 1 / num_actions, dtype=torch.float64)
    expected = f"behaviour must be a module or {num_actions} non-negative probabilities that sum to 1"
    try:
        values = torch.as_tensor(probabilities, dtype=torch.float64).detach().cpu()
    except (TypeError, ValueError) as error:
        raise TypeError(f"{expected}, got {probabilities!r}.") from error
    if values.shape != (num_actions,) or not ((values >= 0).all() and abs(values.sum() - 1) < 1e-4):
        raise ValueError(f"{expected}, got {values.tolist()}.")
    return values / values.sum()


def from_logits(
    logits: Tensor, num_actions: int, dtype: torch.dtype, host: HostReader, legal: Tensor | None
) -> Array:
    """Turns a behaviour module's output into `[N, A]` probabilities."""
    if logits.shape[1:] != (num_actions,):
        raise ValueError(
            f"behaviour must return logits of shape [N, {num_actions}] for N observations, "
            f"got {list(logits.shape)} for N={len(logits)}."
        )
    logits = logits if legal is None else logits.where(legal, -torch.inf)
    probabilities = logits.softmax(1, dtype=dtype)
    finite = to_array(probabilities.isfinite())
    host.require(finite, "behaviour returned logits that are NaN, +inf or all -inf where legal.")
    return to_array(probabilities)
