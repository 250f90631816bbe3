"""The matrix of correlations."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayesfit.errors import InputError
from bayesfit.frequentist import FitResult
from bayesfit.report import style
from bayesfit.report.arguments import several
from bayesfit.report.parameters import MOST_ROWS, label_texts
from bayesfit.report.posterior import Draws

_MOST_NUMBERED = 12


def correlations(
    result: Any,
    *,
    parameters: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The matrix of correlation coefficients, from a fit's covariance or from a trace's draws.

    Parameters
    ----------
    result
        What `fit` or `sample` returned.
    parameters
        Which to draw. By default all; of over 30, those without a constraint, and the others that are most
        correlated with them.
    labels
        Text in place of names. By default the labels that a trace records.
    ax
        Where to draw.

    Examples
    --------
    >>> import bayesfit as bf
    >>> best = bf.fit(bf.examples.example2(seed=8).model(), intervals=False)
    >>> bf.plot.correlations(best).images[0].get_array().shape
    (3, 3)
    """
    if isinstance(result, FitResult):
        if (table := result.covariance) is None:
            raise InputError("The fit has no covariance. Its notes may say why; or give a trace.")
        names, constrained = several(parameters, list(table)), set(result.constrained)
        covariance, words = table.loc[names, names].to_numpy(), label_texts(names, None, labels)
        expected = result.expected
    else:
        draws = Draws.of(result)
        names = several(parameters, draws.chains)
        if (points := draws.points(names)).shape[1] < 2:
            raise InputError("Correlations need at least two draws in which every parameter is finite.")
        # Without the shift, rounding gives a parameter that never moved a variance.
        covariance, words = np.atleast_2d(np.cov(points - points[:, :1])), label_texts(names, draws, labels)
        constrained, expected = set(draws.constrained), draws.expected
    with np.errstate(all="ignore"):
        matrix = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    kept = _most_correlated(names, matrix, constrained) if parameters is None else list(range(len(names)))
    matrix, words, count = matrix[np.ix_(kept, kept)], [words[i] for i in kept], len(kept)
    ax = style.one_axes(ax, matrix_size(count))
    share = f"{count} of {len(names):,} parameters" if count < len(names) else ""
    ax.set_title(style.title(share, expected=expected), loc="left", fontsize="small")
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="none", aspect="auto")
    size = "medium" if count <= 6 else "small" if count <= 20 else "xx-small"
    ax.set_xticks(range(count), words, rotation=45 if count <= 20 else 90, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(count), words)
    ax.tick_params(length=0, labelsize=size)
    for i, j in np.ndindex(matrix.shape if count <= _MOST_NUMBERED else (0, 0)):
        if i != j and np.isfinite(value := matrix[i, j]):
            text, colour = (
                f"{round(value, 2) + 0:.2f}".replace("-", "−"),
                "w" if abs(value) > 0.6 else style.INK,
            )
            font = "medium" if count <= 6 else "x-small"
            ax.text(j, i, text, ha="center", va="center", color=colour, fontsize=font, in_layout=False)
    source = "fit" if isinstance(result, FitResult) else "posterior"
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label=f"correlation in the {source}")
    return ax


def _most_correlated(names: list[str], matrix: np.ndarray, constrained: Collection[str]) -> list[int]:
    """Which rows of a correlation matrix to draw."""
    if len(names) <= MOST_ROWS:
        return list(range(len(names)))
    leading = np.array([name not in constrained for name in names])
    strengths = np.nan_to_num(np.abs(matrix - np.eye(len(names))))[leading if leading.any() else slice(None)]
    return np.argsort(-np.where(leading, 2, strengths.max(axis=0)), kind="stable")[:MOST_ROWS].tolist()


def matrix_size(count: int) -> tuple[float, float]:
    side = 4.2 if count <= 6 else 5.4 if count <= 30 else 2 + 0.1 * count
    return side + 1, side
