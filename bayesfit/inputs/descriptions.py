"""What a user says about an input: `Binned`, `BinnedTable` and `TextTable`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from types import MappingProxyType
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from bayesfit.errors import InputError
from bayesfit.inputs.text.decoding import codec_name

_SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}


@dataclass(frozen=True, eq=False, init=False)
class Binned:
    """A histogram given as arrays, shaped like the channel's bins.

    Without `variances` it holds unweighted counts, and `Binned(values, 0)` is an exact prediction. `entries`
    is the number of events behind a weighted histogram. `axes` maps each observable to its edges, in the
    order of the arrays' dimensions.

    >>> weighted = Binned([2.5, 4.0], [1.25, 2.0], entries=13, axes={"x": [0, 1, 2]})
    >>> weighted.values
    array([2.5, 4. ])
    >>> weighted.to_hist().variances()
    array([1.25, 2.  ])
    """

    values: np.ndarray
    variances: np.ndarray | None
    entries: float | None
    axes: Mapping[str, np.ndarray] | None

    def __init__(
        self,
        values: ArrayLike,
        variances: ArrayLike | None = None,
        *,
        entries: float | None = None,
        axes: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        contents = _bin_contents(values, "values")
        object.__setattr__(self, "values", contents)
        object.__setattr__(self, "variances", None if variances is None else _variances(variances, contents))
        object.__setattr__(self, "entries", _entries(entries))
        object.__setattr__(self, "axes", None if axes is None else _axes(axes, contents.shape))
        if self.entries == 0 and contents.any():
            raise InputError("`entries` is 0, but the histogram is not empty. Give the number of events.")

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, because unpickled arrays would be writable.
        axes = None if self.axes is None else dict(self.axes)
        return _rebuild, (self.values, self.variances, self.entries, axes)

    def to_hist(self) -> Any:
        """A `hist.Hist` with `Weight` storage. Without `axes`, its axes count the bins from 0."""
        import hist

        if self.axes is None:
            axes = [hist.axis.Variable(np.arange(size + 1.0)) for size in self.values.shape]
        else:
            axes = [hist.axis.Variable(edges, name=name) for name, edges in self.axes.items()]
        histogram = hist.Hist(*axes, storage=hist.storage.Weight())
        view: Any = histogram.view()
        view["value"] = self.values
        view["variance"] = self.values if self.variances is None else self.variances
        return histogram


@dataclass(frozen=True, eq=False)
class BinnedTable:
    """A histogram given as a table with one row per bin.

    `values` and `errors` name its columns; errors are standard deviations. Without `errors` it holds
    unweighted counts. Rows find their bin through the columns named like the channel's observables.

    >>> BinnedTable("muons.csv", values="count", errors="uncertainty").errors
    'uncertainty'
    """

    table: Any
    _: KW_ONLY
    values: str
    errors: str | None = None
    entries: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.values, str) or not isinstance(self.errors, str | None):
            raise InputError(
                "`values` and `errors` of a BinnedTable are names of columns. For arrays, use Binned."
            )
        object.__setattr__(self, "entries", _entries(self.entries))
        if isinstance(self.table, list):
            object.__setattr__(self, "table", tuple(self.table))


@dataclass(frozen=True)
class TextTable:
    """A text file, with whatever cannot be guessed about it.

    `names` names the columns of a file without a header, or replaces its header. `separator` is one
    character; `" "` means any run of spaces and tabs. `decimal` is `"."` or `","`, and makes the other a
    thousands separator. `encoding` is a Python codec, such as `"cp1251"`.

    >>> TextTable("events.txt", names=["x", "weight"], separator=";", decimal=",").names
    ('x', 'weight')
    """

    file: str | os.PathLike[str]
    _: KW_ONLY
    names: Sequence[str] | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.file, str | os.PathLike):
            raise InputError(
                f"A TextTable takes one path or pattern, not a {type(self.file).__name__}. "
                "For several files, give a list of TextTables."
            )
        if self.names is not None:
            object.__setattr__(self, "names", _names(self.names))
        if self.separator is not None:
            separator = _SEPARATOR_WORDS.get(str(self.separator), str(self.separator))
            if (
                len(separator) != 1
                or not separator.isascii()
                or separator.isalnum()
                or separator in '\0\r\n".+-'
            ):
                raise InputError(
                    f"{self.separator!r} cannot separate columns. Give one character, such as ',' or ';', "
                    "'\\t' for tabs or ' ' for aligned spaces."
                )
            object.__setattr__(self, "separator", separator)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"`decimal` is '.' or ',', not {self.decimal!r}.")
        if self.encoding is not None:
            codec_name(self.encoding)


def first_bin(where: np.ndarray) -> tuple[tuple[int, ...], str]:
    """The index of the first true element, and words for it."""
    index = tuple(int(i) for i in np.argwhere(where)[0])
    return index, f"bin {index[0] if len(index) == 1 else index} (counting from 0)"


def _rebuild(values: Any, variances: Any, entries: Any, axes: Any) -> Binned:
    return Binned(values, variances, entries=entries, axes=axes)


def _frozen(given: Any, what: str) -> np.ndarray:
    try:
        array = np.asarray(given)
        if array.dtype.kind not in "fiubO":
            raise TypeError(f"they have the type {array.dtype}")
        array = array.astype(np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"The {what} of a histogram must be an array of real numbers: {error}.") from None
    if type(given) is not np.ndarray and np.ma.isMaskedArray(given):
        array[np.ma.getmaskarray(given)] = np.nan
    array.flags.writeable = False
    return array


def _bin_contents(given: Any, what: str) -> np.ndarray:
    array = _frozen(given, what)
    if array.ndim == 0 or array.size == 0:
        exact = ", or 0 for an exact prediction" if what == "variances" else ""
        raise InputError(f"The {what} of a histogram must be an array with one number for each bin{exact}.")
    if not np.isfinite(array).all():
        index, words = first_bin(~np.isfinite(array))
        raise InputError(f"The {what} of a histogram must be finite, but {words} holds {array[index]}.")
    return array


def _variances(given: Any, values: np.ndarray) -> np.ndarray:
    if isinstance(given, Real) and not isinstance(given, bool) and given == 0:
        given = np.zeros(values.shape)
    variances = _bin_contents(given, "variances")
    if variances.shape != values.shape:
        raise InputError(
            f"The values have the shape {values.shape} and the variances {variances.shape}. "
            "Give one variance for each bin."
        )
    if variances.min() < 0:
        index, words = first_bin(variances < 0)
        raise InputError(
            f"The variance of {words} is {variances[index]:g}. A variance is a sum of squared weights, "
            "and cannot be negative."
        )
    return variances


def _entries(given: Any) -> float | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 <= cast(float, given) < 1e300:
        raise InputError(f"`entries` is the number of events behind a histogram, and cannot be {given!r}.")
    return float(given)


def _axes(given: Any, shape: tuple[int, ...]) -> Mapping[str, np.ndarray]:
    if not isinstance(given, Mapping):
        raise InputError("`axes` maps the name of each observable to its edges.")
    axes = {str(name): _frozen(edges, "edges") for name, edges in given.items()}
    for name, edges in axes.items():
        if edges.ndim != 1 or not (edges[1:] > edges[:-1]).all():
            raise InputError(f"The edges of {name!r} must be a list of increasing numbers.")
    bins = tuple(len(edges) - 1 for edges in axes.values())
    if bins != shape:
        raise InputError(f"The values have the shape {shape}, but the edges in `axes` make {bins} bins.")
    return MappingProxyType(axes)


def _names(given: Any) -> tuple[str, ...]:
    ordered = np.iterable(given) and not isinstance(given, str | set | frozenset)
    names = tuple(given) if ordered else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"`names` is a list with a name for each column, such as ['x', 'y'], not {given!r}.")
    return tuple(name.strip() for name in names)
