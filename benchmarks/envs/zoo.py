"""Stable-Baselines3's PPO, with the settings that the RL Baselines3 Zoo publishes for each env.

They are from `hyperparams/ppo.yml` at commit 22e3ff2, where the MuJoCo envs are version 4. Taxi has no entry,
and so has the library's defaults. The Zoo's PPO reads no action mask.
"""

import time

import gymnasium
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

WIDE = {
    "log_std_init": -2,
    "ortho_init": False,
    "activation_fn": torch.nn.ReLU,
    "net_arch": {"pi": [256, 256], "vf": [256, 256]},
}
NAMES = ("n_envs", "normalize", "n_steps", "batch_size", "n_epochs", "gamma", "gae_lambda", "learning_rate")
NAMES += ("clip_range", "ent_coef", "vf_coef", "max_grad_norm", "policy_kwargs")
SETTINGS = {
    "CartPole-v1": (8, False, 32, 256, 20, 0.98, 0.8, 1e-3, 0.2),
    "MountainCar-v0": (16, True, 16, 64, 4, 0.99, 0.98),
    "Acrobot-v1": (16, True, 256, 64, 4, 0.99, 0.94),
    "Taxi-v4": (1, False),
    "Hopper-v5": (1, True, 512, 32, 5, 0.999, 0.99, 9.80828e-5, 0.2, 0.00229519, 0.835671, 0.7, WIDE),
    "Walker2d-v5": (1, True, 512, 32, 20, 0.99, 0.95, 5.05041e-5, 0.1, 0.000585045, 0.871923, 1),
    "HalfCheetah-v5": (1, True, 512, 64, 20, 0.98, 0.92, 2.0633e-5, 0.1, 0.000401762, 0.58096, 0.8, WIDE),
    "Ant-v5": (1, True),
}
ANNEALED_OVER = {"CartPole-v1": 100_000}
"""Steps over which the learning rate and the clipping range fall to 0. Training ends there."""


class ZooPPO:
    def __init__(self, name: str, seed: int) -> None:
        options = dict(zip(NAMES, SETTINGS[name], strict=False))
        env = make_vec_env(name, options.pop("n_envs"), seed)
        if options.pop("normalize"):
            env = VecNormalize(env, gamma=options.get("gamma", 0.99))
        for rate in ("learning_rate", "clip_range") if name in ANNEALED_OVER else ():
            options[rate] = lambda remaining, start=options[rate]: start * max(remaining, 0)
        self.name, self.seed, self.model = (
            name,
            seed,
            PPO("MlpPolicy", env, seed=seed, device="cpu", **options),
        )

    def train(self, after_update) -> None:
        """Calls `after_update(steps, seconds)` until it returns false. Its own time does not count."""
        watcher = _Watcher(after_update)
        self.model.learn(ANNEALED_OVER.get(self.name, 10**9), watcher)
        if watcher.goes_on:
            after_update(self.model.num_timesteps, watcher.seconds(), is_last=True)

    def returns(self, episodes: int) -> list[float]:
        """Of the likeliest actions, as the Zoo evaluates."""
        env, normaliser, scores = gymnasium.make(self.name), self.model.get_vec_normalize_env(), []
        for episode in range(episodes):
            (observation, _), is_over = env.reset(seed=10**6 * self.seed + episode), False
            scores.append(0.0)
            while not is_over:
                seen = observation if normaliser is None else normaliser.normalize_obs(observation)
                action = self.model.predict(seen, deterministic=True)[0]
                observation, reward, terminated, truncated, _ = env.step(action[()])
                scores[-1], is_over = scores[-1] + float(reward), terminated or truncated
        return scores


class _Watcher(BaseCallback):
    def __init__(self, after_update) -> None:
        super().__init__()
        self.after_update, self.goes_on, self.start = after_update, True, time.process_time()

    def seconds(self) -> float:
        return time.process_time() - self.start

    def _on_rollout_start(self) -> None:
        seconds = self.seconds()
        self.goes_on = self.after_update(self.model.num_timesteps, seconds)
        self.start = time.process_time() - seconds

    def _on_step(self) -> bool:
        return self.goes_on
