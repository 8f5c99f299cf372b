"""A game beside the policy's action probabilities, as an MP4 file."""

import contextlib
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Protocol

import av
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

_PANEL_WIDTH = 320
_FONT = ImageFont.load_default(13)


class AddFrame(Protocol):
    def __call__(self, screen: Tensor, probabilities: Tensor, action: int, score: float) -> None: ...


@contextlib.contextmanager
def record_video(path: Path, action_names: Sequence[str], frame_skip: int) -> Iterator[AddFrame]:
    """Encode frames as they come, at the game's own speed. `path` appears once the video is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    try:
        # A file object, because FFmpeg would read a name with a colon in it as a URL.
        with partial.open("wb") as file, av.open(file, "w", format="mp4") as container:
            stream = container.add_stream(
                "h264", rate=Fraction(60, frame_skip), options={"preset": "veryfast"}
            )

            def add_frame(screen: Tensor, probabilities: Tensor, action: int, score: float) -> None:
                image = draw_frame(screen, action_names, probabilities.tolist(), action, score)
                if not stream.codec_context.is_open:
                    stream.width, stream.height = image.size
                container.mux(stream.encode(av.VideoFrame.from_image(image)))

            yield add_frame
            container.mux(stream.encode())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def draw_frame(
    screen: Tensor, action_names: Sequence[str], probabilities: Sequence[float], action: int, score: float
) -> Image.Image:
    """The `[H, 160, 3]` screen, and a bar for each action; the one taken is orange."""
    width, height = 3 * screen.shape[1], 2 * screen.shape[0]  # The console's pixels are wide.
    image = Image.new("RGB", (width + _PANEL_WIDTH, height), (28, 28, 32))
    image.paste(Image.fromarray(screen.cpu().numpy()).resize((width, height), Image.Resampling.NEAREST))
    draw = ImageDraw.Draw(image)
    draw.text((width + 12, 20), f"score {score:g}", font=_FONT, anchor="lm")
    spacing, left = min(32, (height - 48) // len(action_names)), width + 130
    for index, (name, probability) in enumerate(zip(action_names, probabilities, strict=True)):
        middle = 52 + index * spacing
        colour = (255, 150, 40) if index == action else (90, 150, 220)
        draw.text((width + 12, middle), name, font=_FONT, anchor="lm")
        draw.rectangle((left, middle - 6, left + 140, middle + 6), fill=(50, 50, 56))
        draw.rectangle((left, middle - 6, left + round(140 * probability), middle + 6), fill=colour)
        draw.text((left + 180, middle), f"{probability:.0%}", font=_FONT, anchor="rm")
    return image
