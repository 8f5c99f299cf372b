"""Passes `env.set_seed` and `env.reset(seed=...)` on to transforms, which TorchRL does not do."""

import weakref
from typing import Any

from torchrl.envs import EnvBase, Transform, TransformedEnv
from torchrl.envs.batched_envs import BatchedEnvBase

from torchrl_stm._compat import replace_seeding, seed_generator
from torchrl_stm.models.resolve import flatten, unwrap


def relay_seeds_to(transform: Transform) -> None:
    """Does nothing while the transform, or the `Compose` that holds it, is in no env."""
    try:
        holder = transform.container
    except ValueError:
        return
    if isinstance(holder, TransformedEnv):
        replace_seeding(holder, _SeedRelay(holder, holder.base_env), _ResetRelay(holder, holder.base_env))


class _SeedRelay:
    """Takes the place of one `TransformedEnv`'s `set_seed`, and also calls its transforms' `_follow_seed`."""

    def __init__(self, env: TransformedEnv, base_env: EnvBase) -> None:
        # Weak, so that an env and its workers go as soon as the last name for it does.
        self._env = weakref.ref(env)
        self._base_env = base_env

    def __call__(self, seed: int | None = None, static_seed: bool = False) -> int | None:
        env = self._env()
        if env is None:
            return self._base_env.set_seed(seed, static_seed=static_seed)
        next_seed = type(env).set_seed(env, seed, static_seed=static_seed)
        _tell_transforms(env, seed, static_seed)
        return next_seed

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._env(), self._base_env)


class _ResetRelay(_SeedRelay):
    def __call__(self, tensordict: Any = None, **kwargs: Any) -> Any:  # type: ignore[override]
        env = self._env()
        assert env is not None
        # A batched env gives all of its workers this same seed.
        _tell_transforms(env, kwargs.get("seed"), static_seed=True)
        return type(env)._reset(env, tensordict, **kwargs)


def _tell_transforms(env: TransformedEnv, seed: int | None, static_seed: bool) -> None:
    if seed is None:
        return
    for transform in flatten(env.transform):
        if hasattr(transform, "_follow_seed"):
            transform._follow_seed(seeds_of_envs(env.base_env, int(seed), static_seed))


def seeds_of_envs(env: EnvBase, seed: int, static_seed: bool) -> list[int]:
    """One seed a row of `env`, the same as a transform inside each of its workers would get."""
    count, env = env.batch_size.numel(), unwrap(env)[0]
    workers = env.num_workers if isinstance(env, BatchedEnvBase) else 1
    seeds: list[int] = []
    for _ in range(workers):
        seeds += range(seed, seed + count // workers)
        seed = seed if static_seed else seed_generator(seed)
    return seeds
