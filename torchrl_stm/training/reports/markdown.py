"""Markdown tables."""

from collections.abc import Iterable, Sequence


def markdown_table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    first, *others = (
        "|" + "".join(f" {cell} |" if cell else " |" for cell in cells) for cells in (heads, *rows)
    )
    return "\n".join([first, "|---" * len(heads) + "|", *others])


def with_range(value: float, ends: tuple[float, float] | None, style: str) -> str:
    """Such as `3 (1 to 5)`. Ends that look alike are left out."""
    low, high = (format(end, style) for end in ends or (value, value))
    return format(value, style) + ("" if low == high else f" ({low} to {high})")
