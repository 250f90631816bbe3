"""What all plots share: colours, axes, legends, and users' text made safe to draw."""

import functools
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import is_math_text
from matplotlib.mathtext import MathTextParser

from bayesfit.errors import InputError

# The two paths keep their colours in every plot. Both stay apart for colour-blind readers and in grey.
FIT, POSTERIOR, INK, GREY, PALE = "#c2410c", "#2b6cb0", "#1a202c", "#718096", "#e2e8f0"
SAMPLES = ("#f3c98b", "#8fc1e3", "#9bd1b0", "#e5a3b8", "#b9aee0", "#d9d97e", "#d0a98f", "#bfc7d1")
DASHES = ("-", "--", ":", "-.")
SIZE, TALL = (5.4, 3.8), (5.4, 4.5)

_LONGEST = 48


@functools.lru_cache(maxsize=1024)
def _is_mathematics(text: str) -> bool:
    if not is_math_text(text):
        return False
    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        return False
    return True


def safe(text: str) -> str:
    """A user's text, ready to draw. Well-formed `$…$` is typeset, and all else shows as it was written."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if _is_mathematics(text):
        return text
    text = text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"
    return text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text


def level_text(cl: float) -> str:
    """A level as a legend gives it, such as 68.3%."""
    return f"{100 * cl:.3g}%" if cl < 0.995 else f"{100 * cl:.7g}%"


def subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    """New axes in a pyplot figure, which a notebook or `plt.show()` displays."""
    import matplotlib.pyplot as plt

    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]


def one_axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    return subplots(1, 1, size) if ax is None else ax


def axes_array(axes: Any, sizes: Sequence[int], wanted: str) -> np.ndarray:
    found = np.array(axes, dtype=object).ravel()
    if len(found) not in sizes or not all(isinstance(ax, Axes) for ax in found):
        raise InputError(f"axes must be {wanted}.")
    return found


def panels(axes: Any) -> np.ndarray:
    """A main panel over a low one, unless the user gave the main one alone."""
    if axes is None:
        return subplots(2, 1, TALL, sharex=True, height_ratios=(3, 1))
    return axes_array(axes, (1, 2), "a pair of Matplotlib Axes, or one to leave out the lower panel")


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], title: str = "") -> None:
    """Above the axes, where it hides nothing, in as many columns as fit."""
    handles, labels = zip(*entries, strict=True)
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    letters = 14 * inches * 10 / mpl.rcParams["font.size"]

    def width(columns: int) -> int:
        return sum(max(part) + 5 for part in np.array_split([len(label) for label in labels], columns))

    ax.legend(
        handles,
        labels,
        title=title or None,
        ncols=max(n for n in range(1, len(labels) + 1) if n == 1 or width(n) <= letters * 1.15),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        alignment="left",
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        borderaxespad=0.2,
        borderpad=0.1,
        handlelength=1.5,
        handletextpad=0.5,
        columnspacing=1.1,
        labelspacing=0.3,
    )


def shade(rank: int, count: int) -> tuple[float, float, float]:
    """The posterior's colour for the region of this rank, the innermost and darkest first."""
    strength = 0.55 - 0.35 * rank / max(count - 1, 1)
    red, green, blue = (1 - strength * (1 - part) for part in mpl.colors.to_rgb(POSTERIOR))
    return red, green, blue
