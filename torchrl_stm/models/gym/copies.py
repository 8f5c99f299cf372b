"""The forward model of a Gymnasium env that can be copied."""

import contextlib
import hashlib
import operator
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np
import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torchrl.envs import EnvBase

from torchrl_stm.models.adapter import PASS_A_MODEL, Relay, Request
from torchrl_stm.models.gym.access import Access, clipping_bounds
from torchrl_stm.models.gym.twins import Engine, Twin
from torchrl_stm.models.randomness import PrivateStreams, new_seed
from torchrl_stm.tree.protocol import Rollout

_NAME_BYTES = 24


class GymCopyModel(Relay[Tensor]):
    """Runs each path on a twin of its env. A state is the 128-bit hash of a snapshot, and the env's place.

    Args:
        engine_of: Gives an env's `Engine`, if it has one.
    """

    _has_handles = True

    def __init__(
        self, access: Access, request: Request, engine_of: Callable[[gymnasium.Env], Engine] | None = None
    ) -> None:
        self.num_actions = len(access.actions) if isinstance(access.actions, list) else 0
        self.num_outcomes = request.num_samples
        self.observation_key = request.observation_key
        self._clips_to = clipping_bounds(access.members()[0]) if request.continuous else None
        self._access, self._engine_of = access, engine_of
        self._lives = None if request.lives is None else operator.attrgetter(request.lives)
        self._keeps_states = request.keeps_states
        self._generator, self._is_seeded = np.random.default_rng(0), False
        self._twins: dict[int, Twin] = {}
        self._snapshots: dict[bytes, bytes] = {}
        self._store_real()
        self._draws_globally = not all(twin.is_stock for twin in self._twins.values())

    def capture(self, env: EnvBase, tensordict: TensorDictBase) -> Tensor:
        if not self._keeps_states:
            self._snapshots.clear()
        self._is_seeded = False
        return _as_states(self._store_real())

    def rollout(self, states: Tensor, actions: Tensor, frames_from: int = 0) -> Rollout:
        if not self._is_seeded:  # Only now are the tree's own streams in place.
            self._generator.bit_generator.state, self._is_seeded = np.random.PCG64(new_seed()).state, True
        access, samples, steps = self._access, self.num_outcomes, actions.shape[1]
        rewards = np.zeros((len(states) * samples, steps), np.float32)
        terminated = np.zeros(rewards.shape, bool)
        reached, seen, last = [], [], []
        paths = zip(_names(states), states[:, -1].tolist(), access.taken(actions), strict=True)
        for row, (name, place, path) in enumerate(path for path in paths for _ in range(samples)):
            env = self._twins[place].restored(self._snapshots[name])
            for time, action in enumerate(path):
                observation, rewards[row, time], ended, info = self._step(env, action)
                if time >= frames_from or ended or (time == steps - 1 and access.mask_key is not None):
                    entries = access.read(observation, info, env)
                if ended:
                    terminated[row, time] = True
                    seen += [entries] * (steps - max(time, frames_from))
                    break
                if time >= frames_from:
                    seen.append(entries)
            if access.mask_key is not None:
                last.append(entries)
            with self._refusing(env):
                reached.append(self._store(place))
        return Rollout(
            _as_states(reached),
            self._frames(seen) if seen else None,
            torch.from_numpy(rewards.reshape(-1)),
            torch.from_numpy(terminated.reshape(-1)),
            masks=None if access.mask_key is None else access.column(last, access.mask_key),
        )

    def merge_key(self, states: Tensor) -> Tensor:
        return states

    def keep(self, states: Tensor) -> None:
        self._snapshots = {name: self._snapshots[name] for name in _names(states) if name in self._snapshots}

    def copies(self) -> dict[str, Tensor]:
        joined = np.frombuffer(bytearray().join(self._snapshots.values()), np.uint8)
        sizes = torch.tensor([len(each) for each in self._snapshots.values()])
        return {"names": _as_states(list(self._snapshots)), "sizes": sizes, "bytes": torch.tensor(joined)}

    def restore(self, copies: dict[str, Tensor]) -> None:
        pieces = copies["bytes"].cpu().split(copies["sizes"].tolist()) if len(copies["sizes"]) else ()
        names = _names(copies["names"].cpu())
        self._snapshots = {name: each.numpy().tobytes() for name, each in zip(names, pieces, strict=True)}

    def _step(self, env: gymnasium.Env, action: Any) -> tuple[Any, float, bool, dict[str, Any]]:
        lives, total = self._count_lives(env), 0.0
        for _ in range(self._access.repeats):
            observation, reward, terminated, _, info = env.step(action)
            total += float(reward)
            if terminated:
                break
        return observation, total, bool(terminated or self._count_lives(env) < lives), info

    def _count_lives(self, env: gymnasium.Env) -> int:
        lives = 0 if self._lives is None else self._lives(env)
        return lives() if callable(lives) else lives

    def _frames(self, seen: list[Any]) -> Any:
        if not isinstance(key := self.observation_key, list):
            return self._access.column(seen, key)
        return TensorDict({name: self._access.column(seen, name) for name in key}, [len(seen)])

    def _store_real(self) -> list[bytes]:
        names, members = [], self._access.members()
        is_new = [
            place not in self._twins or self._twins[place].real is not env
            for place, env in enumerate(members)
        ]
        # Loading a snapshot may seed generators, which must not draw from the real streams.
        loads = self._keeps_states or any(is_new)
        with PrivateStreams(torch.zeros(1), torch_only=True) if loads else contextlib.nullcontext():
            for place, env in enumerate(members):
                with self._refusing(env):
                    if is_new[place]:
                        engine = None if self._engine_of is None else self._engine_of(env)
                        self._twins[place] = Twin(env, self._generator, engine, draws=self._access.draws)
                    pickled = self._twins[place].snapshot_of_real()
                    if self._keeps_states:  # Only a copy can have the contents of another.
                        self._twins[place].restored(pickled)
                    names.append(
                        self._store(place) if self._keeps_states else self._name(place, pickled, pickled)
                    )
        return names

    def _store(self, place: int) -> bytes:
        return self._name(place, *self._twins[place].snapshot(with_contents=self._keeps_states))

    def _name(self, place: int, pickled: bytes, known_by: bytes) -> bytes:
        name = hashlib.blake2b(known_by, digest_size=16).digest() + np.int64(place).tobytes()
        self._snapshots[name] = pickled
        return name

    @contextlib.contextmanager
    def _refusing(self, env: gymnasium.Env) -> Iterator[None]:
        try:
            yield
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(f"{env.unwrapped} cannot be copied: {error}. {PASS_A_MODEL}") from error


def _as_states(names: list[bytes]) -> Tensor:
    return torch.from_numpy(np.frombuffer(bytearray().join(names), np.int64).reshape(-1, _NAME_BYTES // 8))


def _names(states: Tensor) -> list[bytes]:
    joined = states.numpy().tobytes()
    return [joined[start : start + _NAME_BYTES] for start in range(0, len(joined), _NAME_BYTES)]
