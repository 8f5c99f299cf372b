"""The Nature CNN, with one trunk for the leaf scores and the critic."""

import contextlib
import math
from collections.abc import Iterator
from typing import cast

import torch
from torch import Tensor, nn
from torch.fx import Proxy
from torch.nn.functional import conv2d, linear

from torchrl_stm.training.atari.patches import is_mergeable, merged_trunk
from torchrl_stm.training.loop.heads import Critic, Head


class AtariNetwork(nn.Module):
    """Scores the leaves of a tree: uint8 `[N, 4, 84, 84]` to float32 `[N, A]`.

    Args:
        num_actions: `A`.
        critic_guided: add the critic's value, detached, to a policy head that starts at zero. Sibling
            leaves look almost alike, and the critic learns to tell them apart long before that head does.
        value_only: give every action the critic's detached value. `AtariPolicy` then reads the policy head.
        channels: of the first convolution; the other two have twice as many.
        hidden_size: of the layer after them.
        layer_norm: normalise that layer before its ReLU, and start the critic at 0.
        bfloat16: run the trunk in bfloat16. The heads stay float32.
        merge_patches: for uint8 frames on a CPU in float32, convolve each distinct patch of a batch once.
            Results differ only in rounding. It rules out `vmap`, which TorchRL's GAE uses unless given
            `deactivate_vmap=True`, and second derivatives.
        background: a uint8 `[84, 84]` frame to subtract from every frame, which leaves what moves. It is a
            buffer of the same name. The difference is taken to 7 bits, and doubled.
    """

    background: Tensor | None
    saved_buffers = ("background",)
    # Class-level, so that a network that was pickled whole without them still runs.
    merge_patches = value_only = False
    _last_pass: list[Tensor] | None = None

    def __init__(
        self,
        num_actions: int,
        *,
        critic_guided: bool = False,
        value_only: bool = False,
        channels: int = 32,
        hidden_size: int = 512,
        layer_norm: bool = False,
        bfloat16: bool = False,
        merge_patches: bool = False,
        background: Tensor | None = None,
    ) -> None:
        super().__init__()
        if background is not None and (background.dtype, background.shape) != (torch.uint8, (84, 84)):
            got = f"{background.dtype} of shape {list(background.shape)}"
            raise ValueError(f"background must be uint8 of shape [84, 84], got {got}.")
        self.register_buffer("background", background)
        self.num_actions = num_actions
        self.critic_guided = critic_guided
        self.value_only = value_only
        self.merge_patches = merge_patches
        self.trunk_dtype = torch.bfloat16 if bfloat16 else torch.float32
        self.convolutions = nn.Sequential(
            _orthogonal(nn.Conv2d(4, channels, 8, stride=4)),
            nn.ReLU(inplace=True),
            _orthogonal(nn.Conv2d(channels, 2 * channels, 4, stride=2)),
            nn.ReLU(inplace=True),
            _orthogonal(nn.Conv2d(2 * channels, 2 * channels, 3)),
            nn.ReLU(inplace=True),
        ).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.hidden = _orthogonal(nn.Linear(2 * channels * 7 * 7, hidden_size))
        if layer_norm:
            self.hidden = nn.Sequential(self.hidden, nn.LayerNorm(hidden_size))
        self.policy_head = _orthogonal(nn.Linear(hidden_size, num_actions), 0.0 if critic_guided else 0.01)
        self.value_head = _orthogonal(nn.Linear(hidden_size, 1), 0.0 if layer_norm else 1.0)

    def forward(self, pixels: Tensor) -> Tensor:
        if self.value_only:
            with torch.no_grad():
                return self.value_head(self._features(pixels)).expand(-1, self.num_actions)
        return self.policy(pixels)

    def policy(self, pixels: Tensor) -> Tensor:
        """The policy head's `[N, A]` scores."""
        features = self._features(pixels)
        if self._last_pass is not None:
            self._last_pass = [pixels, features]
        scores = self.policy_head(features)
        return scores + self.value_head(features).detach() if self.critic_guided else scores

    def value(self, pixels: Tensor) -> Tensor:
        """The critic: `[*batch, 4, 84, 84]` to `[*batch, 1]`."""
        batch = pixels.shape[:-3]
        pixels, last = pixels.reshape(-1, *pixels.shape[-3:]), self._last_pass
        features = last[1] if last and torch.equal(last[0], pixels) else self._features(pixels)
        return self.value_head(features).view(*batch, 1)

    @contextlib.contextmanager
    def sharing_features(self) -> Iterator[None]:
        """For one loss: a critic that is given the frames that the actor saw last reuses that pass."""
        self._last_pass = []
        try:
            yield
        finally:
            self._last_pass = None

    def _features(self, pixels: Tensor) -> Tensor:
        divisor, is_recorded = 255.0, _is_recorded(pixels)
        if (background := getattr(self, "background", None)) is not None:
            if not isinstance(pixels, Proxy) and pixels.dtype != torch.uint8:
                raise TypeError(f"A network with a background takes uint8 frames, not {pixels.dtype}.")
            divisor = 64.0
            if is_recorded:  # A tracer cannot view bytes as another type.
                pixels = (pixels.float() / 2).floor() - (background.float() / 2).floor()
            else:  # Halves, so that the difference fits a byte.
                pixels = ((pixels >> 1) - (background >> 1)).view(torch.int8)
        in_float32 = self.trunk_dtype == torch.float32
        if self.merge_patches and in_float32 and not is_recorded and is_mergeable(pixels):
            return merged_trunk(pixels, divisor, self.convolutions[::2], self.hidden).relu()
        # Channels-last, spelt so that vmap accepts it. Reordering bytes is cheaper than reordering floats.
        images = pixels.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)
        images = images.to(self.trunk_dtype, copy=True).div_(divisor)
        run = (lambda layers, x: layers(x)) if in_float32 else _in_bfloat16
        with torch.autocast("cpu" if isinstance(pixels, Proxy) else pixels.device.type, enabled=False):
            maps = run(self.convolutions, images).permute(0, 2, 3, 1)
            return run(self.hidden, maps.flatten(1)).relu().float()


class AtariPolicy(Head):
    """The policy head of `network`, as an actor's `root_net`."""

    def __init__(self, network: AtariNetwork) -> None:
        super().__init__(network, "policy")

    def forward(self, pixels: Tensor) -> Tensor:
        return super().forward(pixels)


class AtariCritic(Critic):
    """Writes `"state_value"` with the value head of `network`.

    Args:
        network: shared with the actor.
        best_leaf: take the tree's highest `reward + gamma^depth * value(leaf)`, not the root's value.
            A tree with no leaves is worth 0.
    """

    def __init__(self, network: AtariNetwork, *, best_leaf: bool = False) -> None:
        super().__init__(network, "pixels", best_leaf=best_leaf)


def _is_recorded(pixels: Tensor) -> bool:
    """Whether torch is making a graph of this call, which could not follow the merging of patches."""
    return isinstance(pixels, Proxy) or torch.jit.is_tracing() or torch.compiler.is_exporting()


def _in_bfloat16(layers: nn.Module, x: Tensor) -> Tensor:
    """Rounds the weights itself: under vmap, autocast leaves them in float32."""
    for layer in layers if isinstance(layers, nn.Sequential) else [layers]:
        if isinstance(layer, nn.Conv2d):
            x = conv2d(x, layer.weight.bfloat16(), cast(Tensor, layer.bias).bfloat16(), layer.stride)
        elif isinstance(layer, nn.Linear):
            x = linear(x, layer.weight.bfloat16(), layer.bias.bfloat16())
        else:
            x = layer(x.float() if isinstance(layer, nn.LayerNorm) else x)
    return x


def _orthogonal(layer: nn.Conv2d | nn.Linear, gain: float = math.sqrt(2)) -> nn.Module:
    assert layer.bias is not None
    nn.init.orthogonal_(layer.weight, gain)
    nn.init.zeros_(layer.bias)
    return layer
