"""The random numbers with which trees are pruned and candidates are drawn."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrl_stm.kernels.arrays import Array, arange, as_float64, namespace, to_array, to_tensor, zeros
from torchrl_stm.kernels.hashing import hash_bytes


class PruningGenerator:
    """A draw is a hash of (env's seed, number of its tree, level, position).

    So each env has its own stream, which is the same on every device and in any batch, and a tree can be
    built again with the same draws.
    """

    def __init__(self, num_envs: int, seed: int) -> None:
        self._streams = torch.zeros(num_envs, 2, dtype=torch.int64)
        self.seed(seed)

    def seed(self, seed: int | Sequence[int]) -> None:
        """Restarts the streams from one seed an env. A single `seed` means `seed`, `seed + 1`, ..."""
        count = len(self._streams)
        seeds = list(seed) if isinstance(seed, Sequence) else [int(seed) + env for env in range(count)]
        if len(seeds) != count:
            raise ValueError(f"Expected one seed for each of the {count} envs, got {len(seeds)}.")
        self._streams = torch.tensor([[seed % 2**63, 0] for seed in seeds])

    def advance(self, envs: Array) -> None:
        """Moves the envs in the `[B]` mask on to their next tree."""
        streams = to_array(self._streams.to(envs.device, copy=True))
        streams[:, 1] += envs
        self._streams = to_tensor(streams)

    def uniform(self, level: int, count: int, device: torch.device, envs: Array | None = None) -> Tensor:
        """`[B, count]` float64 draws, strictly between 0 and 1; or the rows of the numbered `envs`."""
        streams = to_array(self._streams.to(device))
        streams = streams if envs is None else streams[envs]
        keys = zeros((len(streams), count, 4), torch.int64, streams)
        keys[..., :2], keys[..., 2], keys[..., 3] = streams[:, None], arange(count, streams), level
        bits = hash_bytes(keys.reshape(-1, 4).view(namespace(keys).uint8))[:, 0] & (2**32 - 1)
        return to_tensor(((as_float64(bits) + 0.5) / 2**32).reshape(-1, count))

    def state_dict(self) -> dict[str, Tensor]:
        return {"streams": self._streams.cpu().clone()}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        streams = state["streams"]
        if streams.shape != self._streams.shape:
            raise ValueError(f"The saved state is for {len(streams)} envs, not {len(self._streams)}.")
        self._streams = streams.clone()
