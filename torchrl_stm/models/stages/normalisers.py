"""Reads the running statistics of `VecNorm` and `VecNormV2` without updating them."""

from dataclasses import dataclass

from tensordict import NestedKey, unravel_key
from torch import Tensor
from torchrl.envs import VecNorm, VecNormV2

from torchrl_stm._compat import running_counts, running_sums


@dataclass
class Normaliser:
    """Maps `[N, ...]` values of the envs `[N]` as `transform` maps `key` while it is frozen.

    Until the transform has seen a value, as for rewards before the first step, nothing is changed.
    """

    transform: VecNorm | VecNormV2
    key: NestedKey

    def __call__(self, values: Tensor, envs: Tensor) -> Tensor:
        statistics = self._v2() if isinstance(self.transform, VecNormV2) else self._v1()
        if statistics is None:
            return values
        loc, scale = (
            part.to(values.device).reshape(-1, *values.shape[1:])[envs] if part.ndim >= values.ndim else part
            for part in statistics
        )
        return (values - loc.to(values.device)) / scale.to(values.device)

    def _v1(self) -> tuple[Tensor, Tensor] | None:
        sums, eps = running_sums(self.transform), self.transform.eps
        *path, name = (self.key,) if isinstance(self.key, str) else self.key
        keys = [unravel_key((*path, f"{name}_{part}")) for part in ("sum", "ssq", "count")]
        if sums is None or sums.get(keys[0], None) is None:
            return None
        total, squares, count = (sums[key] for key in keys)
        loc = total / count.squeeze()
        return loc, (squares / count.squeeze() - loc**2).clamp_min(eps).sqrt().clamp_min(eps)

    def _v2(self) -> tuple[Tensor, Tensor] | None:
        if (counts := running_counts(self.transform)) is None or not counts[self.key]:
            return None
        return self.transform.loc[self.key], self.transform.scale[self.key]
