"""The fast kernels of the median and all-bins statistics, which `median.py` defines.

With data n, precisions q = n/var(n), simulated sums W and V, and r = W/V, the statistic without bin k is

    X²ₖ = min over ν and μ ∝ ν of  s₁²/n₁ + 2s₁ + s₂²/n₂ + 2s₂,
    s₁ = ½ Σ q(n − ν)²/ν,   s₂ = ½ Σ r(W − μ)²/μ,   sums over i ≠ k.

At the minimum ν ∝ μ ∝ u = √((qn² + α rW²)/(q + β r)), so only α and β are searched for. The median
form takes the median over k; docs/method.md derives the bounds that spare most of the m searches.
"""

import math
from typing import Any

import numpy as np

from bayesfit.native import EntryPoint, Floats, Ints, compiled, inner
from bayesfit.statistics.base import is_possible, unpack

# Rows of the work array. Leaving a bin out sets its KEPT to zero, so that loops have no branch.
N, Q, W, R, KEPT, U = range(6)

# A bin whose variance vanishes at some parameter values is given this many effective events.
_MOST_EFFECTIVE = 1e14
_CONVERGED = 1e-6  # a Newton step this small leaves an error near its square
_MOST_STEPS = 40
_ROUNDING = 1e-13
_SETTLED = 1e-11


@inner
def _work_array(counts: Floats, precision: Floats, sumw: Floats, sumw2: Floats) -> tuple[Floats, float]:
    """The rows above, with W brought to the data's total; and the factor that did so."""
    work = np.empty((6, len(counts)))
    total_n = total_w = 0.0
    for i in range(len(counts)):
        total_n += counts[i]
        total_w += sumw[i]
    factor = total_n / total_w
    for i in range(len(counts)):
        work[N, i] = counts[i]
        work[Q, i] = precision[i]
        work[W, i] = sumw[i] * factor
        work[R, i] = min(sumw[i] / sumw2[i] * sumw[i], _MOST_EFFECTIVE) / work[W, i]
        work[KEPT, i] = 1.0
    return work, factor


@inner
def _equations(work: Floats, totals: Floats, x: float, y: float) -> tuple[float, ...]:
    """Fill in u at (x, y) = (log α, log β); return the two conditions for a minimum and their Jacobian."""
    alpha, beta, t = math.exp(x), math.exp(y), math.exp((y - x) / 2)
    # With ν = μ = u: s = Σqu, d = Σqn²/u, a = Σru and b = Σ rW²/u, so that s₁ = √(sd) − Σqn and s₂ = √(ab) − ΣrW.
    # sx, sy and so on are their derivatives by x and y, through ∂ln u/∂x = e and ∂ln u/∂y = −f.
    # `away` is Σ r(W − tu)²/u, from which s₂ follows without cancellation, and `total` is Σqn.
    s = d = a = b = sx = dx = ax = bx = sy = dy = ay = by = away = total = 0.0
    n, q, w, r, kept, out = work[N], work[Q], work[W], work[R], work[KEPT], work[U]
    for i in range(len(n)):
        top, bottom = q[i] * n[i] ** 2 + alpha * r[i] * w[i] ** 2, q[i] + beta * r[i]
        root = 1 / math.sqrt(top * bottom)
        u, inverse = top * root, bottom * root
        out[i] = u
        e, f = 0.5 * alpha * r[i] * w[i] ** 2 * inverse * root, 0.5 * beta * r[i] * u * root
        qi, ri = kept[i] * q[i], kept[i] * r[i]
        si, di, ai, bi = qi * u, qi * n[i] ** 2 * inverse, ri * u, ri * w[i] ** 2 * inverse
        s, d, a, b = s + si, d + di, a + ai, b + bi
        sx, dx, ax, bx = sx + si * e, dx - di * e, ax + ai * e, bx - bi * e
        sy, dy, ay, by = sy - si * f, dy + di * f, ay - ai * f, by + bi * f
        away += ri * (w[i] - t * u) ** 2 * inverse
        total += qi * n[i]
    sx, sy, dx, dy, ax, ay, bx, by = sx / s, sy / s, dx / d, dy / d, ax / a, ay / a, bx / b, by / b
    s1 = max(math.sqrt(s * d) - total, 0.0)
    s2 = max(0.5 * (away / t - (math.sqrt(b / t) - math.sqrt(a * t)) ** 2), 0.0)
    slope1, slope2 = math.sqrt(s * d) / (totals[0] + s1), math.sqrt(a * b) / (totals[1] + s2)
    return (
        x - y - math.log(a * d / (b * s)),
        x + y - 2 * math.log((1 + s2 / totals[1]) / (1 + s1 / totals[0])),
        1 - (ax + dx - bx - sx),
        -1 - (ay + dy - by - sy),
        1 - slope2 * (ax + bx) + slope1 * (sx + dx),
        1 - slope2 * (ay + by) + slope1 * (sy + dy),
    )


@inner
def _bisect(work: Floats, totals: Floats) -> tuple[float, float]:
    """The slow and sure search: each condition changes sign once, in x − y and in x + y."""
    low, high, x, y = -80.0, 80.0, 0.0, 0.0
    for _ in range(55):
        both, left, right, second = (low + high) / 2, -200.0, 200.0, 0.0
        for _ in range(58):
            gap = (left + right) / 2
            x, y = (both + gap) / 2, (both - gap) / 2
            first, second = _equations(work, totals, x, y)[:2]
            left, right = (left, gap) if first > 0 else (gap, right)
        low, high = (low, both) if second > 0 else (both, high)
    return x, y


@inner
def _solve(work: Floats, totals: Floats, left_out: int, x: float, y: float) -> tuple[float, ...]:
    """Minimise from (x, y) without one bin (−1: with all). Returns X², x, y, ν/u, μ/u, s₁ and s₂."""
    n, q, w, r, kept, u = work[N], work[Q], work[W], work[R], work[KEPT], work[U]
    remaining = 0.0
    for i in range(len(n)):
        kept[i] = 0.0 if i == left_out else 1.0
        remaining += kept[i] * n[i]
    if remaining == 0:
        for i in range(len(n)):
            u[i] = w[i]
        return 0.0, x, y, 0.0, 1.0, 0.0, 0.0

    step = np.inf
    for _ in range(_MOST_STEPS):
        first, second, j11, j12, j21, j22 = _equations(work, totals, x, y)
        determinant = j11 * j22 - j12 * j21
        step_x, step_y = (
            (j22 * first - j12 * second) / determinant,
            (j11 * second - j21 * first) / determinant,
        )
        step = abs(step_x) + abs(step_y)
        x, y = x - step_x / max(1.0, step), y - step_y / max(1.0, step)
        if not step > _CONVERGED:
            break
    if not step <= _CONVERGED:
        x, y = _bisect(work, totals)

    alpha, beta = math.exp(x), math.exp(y)
    s = d = a = b = 0.0
    for i in range(len(n)):
        u[i] = math.sqrt((q[i] * n[i] ** 2 + alpha * r[i] * w[i] ** 2) / (q[i] + beta * r[i]))
        share = kept[i] / u[i]
        s, d = s + kept[i] * q[i] * u[i], d + share * q[i] * n[i] ** 2
        a, b = a + kept[i] * r[i] * u[i], b + share * r[i] * w[i] ** 2
    to_nu, to_mu = math.sqrt(d / s), math.sqrt(b / a)
    # Sums of squares, because √(AB) − ΣrW cancels to nothing when there are very many events.
    s1 = s2 = 0.0
    for i in range(len(n)):
        share = kept[i] / u[i]
        s1 += share * q[i] * (n[i] - to_nu * u[i]) ** 2
        s2 += share * r[i] * (w[i] - to_mu * u[i]) ** 2
    s1, s2 = 0.5 * s1 / to_nu, 0.5 * s2 / to_mu
    return s1 * (s1 / totals[0] + 2) + s2 * (s2 / totals[1] + 2), x, y, to_nu, to_mu, s1, s2


@inner
def _add_gradient(
    work: Floats, totals: Floats, solution: Any, factor: float, share: float, out: Floats
) -> None:
    """Add `share` of the gradient of the last solution. By the envelope theorem μ stays fixed."""
    twice_c = 2 * share * (1 + solution[6] / totals[1])
    w, r, kept, u = work[W], work[R], work[KEPT], work[U]
    for i in range(len(w)):
        mu = solution[4] * u[i]
        pull = twice_c * kept[i] * r[i] * (w[i] - mu) / mu
        half = 0.5 * (w[i] - mu) / w[i]
        out[0, i] += pull * (1 + half) * factor
        out[1, i] -= pull * half * r[i] * factor * factor


@inner
def _bounds(work: Floats, totals: Floats, solution: Any) -> tuple[Floats, Floats]:
    """Below and above every X²ₖ, in one pass from the solution with all bins."""
    value, _, _, to_nu, to_mu, s1, s2 = solution
    c1, c2 = 1 + s1 / totals[0], 1 + s2 / totals[1]
    n, q, w, r, u = work[N], work[Q], work[W], work[R], work[U]
    lower, upper, slopes, curvatures = np.empty(len(n)), np.empty(len(n)), np.empty(len(n)), np.empty(len(n))
    all_slope = all_curvature = 0.0
    for i in range(len(n)):
        nu, mu = to_nu * u[i], to_mu * u[i]
        own1, own2 = 0.5 * q[i] * (n[i] - nu) ** 2 / nu, 0.5 * r[i] * (w[i] - mu) ** 2 / mu
        lower[i] = value - 2 * (c1 * own1 + c2 * own2)
        upper[i] = lower[i] + own1**2 / totals[0] + own2**2 / totals[1]
        # This bin's slope and curvature in log(μ/ν), taken from the side that does not cancel.
        rising1, falling1 = c1 * q[i] * nu, c1 * q[i] * n[i] ** 2 / nu
        rising2, falling2 = c2 * r[i] * mu, c2 * r[i] * w[i] ** 2 / mu
        if rising1 < rising2:
            slopes[i] = c1 * q[i] * (n[i] - nu) * (n[i] + nu) / nu
        else:
            slopes[i] = c2 * r[i] * (mu - w[i]) * (mu + w[i]) / mu
        side1, side2 = rising1 + falling1, rising2 + falling2
        curvatures[i] = side1 * side2 / (side1 + side2)
        all_slope += slopes[i]
        all_curvature += curvatures[i]
    for i in range(len(n)):
        slope = abs(all_slope - slopes[i])
        curvature = all_curvature * (1 - _ROUNDING) - curvatures[i] - 2 * slope
        lower[i] = (
            max(lower[i] - 0.5 * slope**2 / curvature - _ROUNDING * value, 0.0) if curvature > 0 else 0.0
        )
        upper[i] = max(upper[i], 0.0) + _ROUNDING * value
    return lower, upper


@inner
def _place_of_rank(values: Floats, indices: Ints, rank: int) -> int:
    """Which of `indices` holds the value of the given rank (quickselect); reorders `indices`."""
    low, high = 0, len(indices) - 1
    while low < high:
        pivot, i, j = values[indices[(low + high) // 2]], low, high
        while i <= j:
            while values[indices[i]] < pivot:
                i += 1
            while values[indices[j]] > pivot:
                j -= 1
            if i <= j:
                indices[i], indices[j] = indices[j], indices[i]
                i, j = i + 1, j - 1
        if rank <= j:
            high = j
        elif rank >= i:
            low = i
        else:
            break
    return indices[rank]


@inner
def _middle_bins(work: Floats, totals: Floats, whole: Any) -> tuple[int, int]:
    """The two bins whose X²ₖ lie in the middle; the same one twice if their number is odd."""
    lower, upper = _bounds(work, totals, whole)
    m = len(lower)
    indices = np.empty(m, np.int64)
    for k in range(m):
        indices[k] = k
    floor = lower[_place_of_rank(lower, indices, (m - 1) // 2)]
    ceiling = upper[_place_of_rank(upper, indices, m // 2)]
    below = count = 0
    for k in range(m):
        if upper[k] < floor:
            below += 1
        elif lower[k] <= ceiling:
            indices[count] = k
            count += 1
    candidates = indices[:count]
    for k in candidates:
        if upper[k] - lower[k] <= _SETTLED * (1 + lower[k]):
            continue
        # A candidate whose range meets no other's has a known rank already.
        rivals = 0
        for j in candidates:
            rivals += (lower[j] <= upper[k]) & (upper[j] >= lower[k])
        if rivals == 1:
            continue
        exact = _solve(work, totals, k, whole[1], whole[2])[0]
        for j in candidates:
            twin = work[N, j] == work[N, k] and work[Q, j] == work[Q, k]
            if twin and work[W, j] == work[W, k] and work[R, j] == work[R, k]:
                lower[j] = upper[j] = exact
    first = _place_of_rank(upper, candidates, (m - 1) // 2 - below)
    return first, _place_of_rank(upper, candidates, m // 2 - below)


@inner
def median_of(
    counts: Floats,
    precisions: Floats,
    sumw: Floats,
    sumw2: Floats,
    totals: Floats,
    leave_one_out: bool,
    gradient: Floats,
) -> float:
    """X̂², or the all-bins form unless `leave_one_out`. Its derivatives by W and V are added to `gradient`."""
    if not is_possible(sumw, sumw2):
        return np.inf
    work, factor = _work_array(counts, precisions, sumw, sumw2)
    whole = _solve(work, totals, np.int64(-1), 0.0, 0.0)
    if not whole[0] < np.inf:
        return np.inf
    if not leave_one_out:
        _add_gradient(work, totals, whole, factor, 1.0, gradient)
        return whole[0]
    middle = _middle_bins(work, totals, whole)
    count = 1 if middle[0] == middle[1] else 2
    value = 0.0
    for index in range(count):
        solution = _solve(work, totals, middle[index], whole[1], whole[2])
        _add_gradient(work, totals, solution, factor, 1 / count, gradient)
        value += solution[0] / count
    return value


@compiled
def every_leave_one_out(
    counts: Floats, precision: Floats, sumw: Floats, sumw2: Floats, totals: Floats
) -> Floats:
    """X²ₖ for every k, each by its own search: quadratic in the number of bins."""
    work, _ = _work_array(counts, precision, sumw, sumw2)
    values = np.empty(len(counts))
    for k in range(len(counts)):
        values[k] = _solve(work, totals, k, 0.0, 0.0)[0]
    return values


@EntryPoint
def homogeneity(context: int, inputs: int, outputs: int) -> float:
    """The all-bins form, or with the variant 1 the median."""
    data, sumw, sumw2, gradient = unpack(context, inputs, outputs)
    return median_of(data.counts, data.precisions, sumw, sumw2, data.totals, data.variant == 1, gradient)
