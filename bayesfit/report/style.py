"""What all plots share: colours, axes, legends, and users' text made safe to draw."""

import functools
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cbook import is_math_text
from matplotlib.mathtext import MathTextParser
from matplotlib.transforms import ScaledTranslation

from bayesfit.errors import InputError

# The two paths keep their colours in every plot. Both stay apart for colour-blind readers and in grey.
FIT, POSTERIOR, INK, GREY, PALE = "#c2410c", "#2b6cb0", "#1a202c", "#718096", "#e2e8f0"
SAMPLES = (
    "#f3c98b",
    "#8fc1e3",
    "#9bd1b0",
    "#e5a3b8",
    "#b9aee0",
    "#d9d97e",
    "#d0a98f",
    "#86d0cf",
    "#f2a38a",
    "#7fa6d9",
    "#c4e3a1",
    "#d9a7e0",
)
OTHERS, HATCH = "#bfc7d1", "#5f6b7d"
LINES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#5d3a9b")
DASHES = ("-", "--", ":", "-.")
SIZE, TALL = (5.4, 3.8), (5.4, 4.5)

EXPECTED = "expected, from Asimov data"

Entry = tuple[Any, str]
"""Something drawn, and its words in the legend."""


@functools.lru_cache(maxsize=1024)
def _is_mathematics(text: str) -> bool:
    if not is_math_text(text):
        return False
    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        return False
    return True


def safe(text: str, longest: int = 48) -> str:
    """A user's text, ready to draw. Well-formed `$…$` is typeset, and all else shows as it was written."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if _is_mathematics(text):
        return text
    if len(text) > longest:
        # Long names, such as those of nuisance parameters, often differ only at the end.
        text = f"{text[: longest // 2]}…{text[len(text) - (longest - 1) // 2 :]}"
    return text.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else text


def minus(number: str) -> str:
    return number.replace("-", "−")


def title(*parts: str, invalid: bool = False, expected: bool = False) -> str:
    """The words over a legend, with a mark for results that cannot be trusted or are no measurement."""
    words = ["INVALID FIT" if invalid else "", *parts, EXPECTED if expected else ""]
    return "; ".join(word for word in words if word)


def logarithmic(axis: Axis, low: float, high: float) -> None:
    """Give an axis the logarithmic scale, with ticks that suit this range."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    if high < 100 * low:
        axis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 3, 5) if high > 4 * low else tuple(range(1, 10)))
        )
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def broken(segments: Any) -> np.ndarray:
    """Pairs of ends as one line, with gaps between them."""
    return np.pad(
        np.reshape(segments, (-1, 2)).astype(float), ((0, 0), (0, 1)), constant_values=np.nan
    ).ravel()[:-1]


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


def width_of(ax: Axes) -> float:
    """In inches, before the layout makes room for labels."""
    return ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi


def legend(
    ax: Axes, entries: Sequence[Entry], title: str = "", *, raised: float = 0, inches: float | None = None
) -> None:
    """Above the axes, where it hides nothing, in as many columns as fit. `raised` is in lines of text."""
    handles, labels = zip(*entries, strict=True)
    lift = ScaledTranslation(0, raised * mpl.rcParams["font.size"] / 72, ax.figure.dpi_scale_trans)
    letters = 14 * (inches or width_of(ax)) * 10 / mpl.rcParams["font.size"]

    def width(columns: int) -> int:
        return sum(max(part) + 5 for part in np.array_split([len(label) for label in labels], columns))

    ax.legend(
        handles,
        labels,
        title="\n".join(_wrapped(line, 1.25 * letters) for line in title.split("\n")) or None,
        ncols=max(n for n in range(1, len(labels) + 1) if n == 1 or width(n) <= letters * 1.15),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        bbox_transform=ax.transAxes + lift,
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


def _wrapped(title: str, letters: float) -> str:
    lines = [""]
    for part in title.split("; "):
        if lines[-1] and len(lines[-1]) + len(part) > letters:
            lines.append("")
        lines[-1] += f"; {part}" if lines[-1] else part
    return ";\n".join(lines)


def shade(rank: int, count: int) -> tuple[float, float, float]:
    """The posterior's colour for the region of this rank, the innermost and darkest first."""
    strength = 0.55 - 0.35 * rank / max(count - 1, 1)
    red, green, blue = (1 - strength * (1 - part) for part in mpl.colors.to_rgb(POSTERIOR))
    return red, green, blue
