"""A batched env without its batch size, which is the only kind that TorchRL's `register_gym` can step."""

from collections.abc import Callable
from typing import Any

from tensordict import TensorDict, TensorDictBase
from torchrl.data import Composite, MultiCategorical
from torchrl.envs import EnvBase


class Unbatched(EnvBase):
    """One game loses its first dimension. Several keep it, and their action is one vector."""

    def __init__(self, make: Callable[..., EnvBase], **options: Any) -> None:
        games = make(**options)
        super().__init__(device=games.device)
        self.games, self._count = games, games.batch_size[0]
        for name in "observation_spec", "full_reward_spec", "full_done_spec":
            setattr(self, name, Composite(self._entries(getattr(games, name).clone()), device=self.device))
        self.action_spec = (
            games.action_spec[0]
            if self._count == 1
            else MultiCategorical([games.action_spec.n] * self._count)
        )

    def _entries(self, batch: Any) -> dict[str, Any]:
        return dict((batch[0] if self._count == 1 else batch).items())

    def _reset(self, tensordict: TensorDictBase | None = None, **options: Any) -> TensorDictBase:
        return TensorDict(self._entries(self.games.reset(**options)), device=self.device)

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        step = TensorDict({"action": tensordict["action"].reshape(self._count)}, self.games.batch_size)
        return TensorDict(self._entries(self.games.step(step)["next"]), device=self.device)

    def _set_seed(self, seed: int | None) -> None:
        self.games.set_seed(seed)
