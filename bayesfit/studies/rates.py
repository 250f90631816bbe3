"""Rates and means over toys, each with its Monte Carlo error."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from bayesfit.display import rounded

Estimate = tuple[float, float]


def rate(outcomes: ArrayLike) -> Estimate:
    """The share of true outcomes. Its binomial error does not vanish when all outcomes agree."""
    hits, count = int(np.sum(outcomes)), np.size(outcomes)
    if not count:
        return math.nan, math.nan
    inner = (hits + 0.5) / (count + 1)
    return hits / count, math.sqrt(inner * (1 - inner) / count)


def tail(at_least_as_extreme: ArrayLike) -> Estimate:
    """A p-value from toys. The real data count as one of them, so it is never zero."""
    count = np.size(at_least_as_extreme)
    return (1 + int(np.sum(at_least_as_extreme))) / (1 + count) if count else math.nan, rate(
        at_least_as_extreme
    )[1]


def p_value_text(estimate: Estimate, toys: str, *, exact: bool) -> str:
    """A p-value with where it comes from."""
    value, error = estimate
    if exact:
        return f"{value:#.3g} from the sum over all outcomes"
    return f"{rounded(value, error)} ± {rounded(error, error)} from {toys}"


def mean(values: ArrayLike) -> Estimate:
    x = np.asarray(values, dtype=np.float64)
    return (float(x.mean()) if len(x) else math.nan), (
        float(x.std(ddof=1)) / math.sqrt(len(x)) if len(x) > 1 else math.nan
    )


def spread(values: ArrayLike) -> Estimate:
    """The standard deviation, with an error that allows for heavy tails."""
    x = np.asarray(values, dtype=np.float64)
    if len(x) < 2:
        return math.nan, math.nan
    width = float(x.std(ddof=1))
    return width, mean((x - x.mean()) ** 2)[1] / (2 * width) if width else 0.0


def failure_notes(reasons: Iterable[str], total: int) -> list[str]:
    """How many toys failed, and the commonest reason; nothing if none did."""
    counts = Counter(reason for reason in reasons if reason)
    if not counts:
        return []
    return [
        f"{counts.total():,} of {total:,} toys failed and are left out, which may shift a rate by up to "
        f"{counts.total() / total:.1%}. The commonest reason: {counts.most_common(1)[0][0]}"
    ]
