"""The fold of a response matrix: a density's integrals over the true bins, times the matrix."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesfit.display import counted
from bayesfit.errors import InputError
from bayesfit.formulas.evaluation import require_row_by_row
from bayesfit.formulas.expression import Expr, column
from bayesfit.native import EntryPoint, Floats, Ints, Routine, call, floats_at, read
from bayesfit.parameters.space import Space
from bayesfit.prediction.binning import Binning
from bayesfit.prediction.event_folds import EventFold, PythonFold
from bayesfit.prediction.event_variations import FactorFormulas, read_variations
from bayesfit.prediction.events import Events
from bayesfit.prediction.fold import Fold
from bayesfit.prediction.quadrature import NODES, Integrand, planned
from bayesfit.prediction.weight import weight_of

_QUADRATURE_WEIGHT = "\0quadrature"

# The quadrature may move the prediction by this many standard deviations, of no fewer events than these.
_HARMLESS_SIGMAS = 0.1
_FEWEST_EVENTS = 10_000


class _Product(NamedTuple):
    integrals: Routine
    rows: int
    bins: int
    values: Floats
    columns: Ints
    starts: Ints
    """The matrix in compressed sparse rows, with each row's columns in order."""


@EntryPoint
def _multiply(context: int, inputs: int, outputs: int) -> float:
    own = read(_Product, context)
    true_bins, out = len(own.starts) - 1, floats_at(outputs, (own.rows, 2, own.bins))
    integrals = np.empty((own.rows, 2, true_bins))
    call(own.integrals, inputs, integrals)
    for row in range(own.rows):
        for i in range(own.bins):
            out[row, 0, i] = out[row, 1, i] = 0.0
    for t in range(true_bins):
        start, stop = own.starts[t], own.starts[t + 1]
        values, columns = own.values[start:stop], own.columns[start:stop]
        for row in range(own.rows if stop > start else 0):
            integral, sums = integrals[row, 0, t], out[row, 0]
            if integral == 0:
                continue
            if columns[-1] - columns[0] == len(columns) - 1:
                band = sums[columns[0] :]
                for k in range(len(values)):
                    band[k] += integral * values[k]
            else:
                for k in range(len(values)):
                    sums[np.uint64(columns[k])] += integral * values[k]
    return 0.0


class ResponseFold(Fold):
    """The nodes of the quadrature are the events of a fold over the true bins."""

    exact = True

    def __init__(
        self,
        matrix: Any,
        true: Binning,
        density: Expr,
        variations: Sequence[FactorFormulas],
        space: Space,
        used: np.ndarray,
        measured: float,
    ) -> None:
        """`matrix` is a SciPy CSR array, `used` marks the bins that count, and `measured` is their data's size."""
        ((variable, edges),) = true.axes.items()
        self.matrix, self.true, self.used = matrix, true, used
        self.measured, self.entries = max(measured, _FEWEST_EVENTS), np.zeros(matrix.shape[1])
        weight = weight_of(density * column(_QUADRATURE_WEIGHT))
        self.names = tuple(dict.fromkeys([*weight.names, *(variation.name for variation in variations)]))
        own = space.only(self.names)
        require_row_by_row(density, true.centres(), true.size, dict(zip(own.names, own.start, strict=True)))

        self.integrand = Integrand(density, true, variations, abs(matrix).sum(axis=1), own)
        self.panels = planned(self.integrand, edges, weight.nonlinear)
        self._require_integrable(own.start)
        offsets = NODES * np.searchsorted(self.panels.bins, np.arange(true.size + 1))
        nodes = Events({variable: self.panels.points(), _QUADRATURE_WEIGHT: self.panels.weights()}, offsets)
        nodes, varied = read_variations(nodes, variations, [weight.expression])
        self.inner = (
            PythonFold(weight, nodes, space, varied) if weight.opaque else EventFold(weight, nodes, varied)
        )
        self.stepped, self.nonlinear, self.calls_python = self.inner.stepped, weight.nonlinear, weight.opaque
        self.visited = nodes.size + matrix.nnz / 4

    @property
    def description(self) -> str:
        return f"response of {counted(self.true.size, 'true bin')}, {NODES * len(self.panels):,} nodes"

    def _bind(self) -> Routine:
        matrix = self.matrix
        columns, starts = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
        product = _Product(
            self.inner.routine, 1 + len(self.names), len(self.entries), matrix.data, columns, starts
        )
        return Routine(_multiply.address, product)

    def resampled(self, rng: np.random.Generator) -> Fold:
        return self

    def variation_effects(
        self, values: Mapping[str, float]
    ) -> Iterator[tuple[str, Floats, Floats, Floats, Floats]]:
        for name, nominal, up, down, _ in self.inner.variation_effects(values):
            yield name, nominal @ self.matrix, up @ self.matrix, down @ self.matrix, 0 * self.entries

    def _require_integrable(self, start: Floats) -> None:
        if (bad := ~np.isfinite(self.integrand.integrals(self.panels, start))).any():
            raise InputError(
                f"At the start values the density is NaN or infinite in true {self.true.describe(int(bad.argmax()))}."
            )
        if failure := self._failure(start):
            raise InputError(
                f"At the start values {failure}. If it has a pole there, start where that is weaker, or leave it "
                "out of the true bins."
            )

    @np.errstate(all="ignore")
    def _failure(self, values: Floats) -> str | None:
        found, right = (
            integrate(self.panels, values)
            for integrate in (self.integrand.integrals, self.integrand.converged)
        )
        sizes = (np.maximum(np.abs(found), np.abs(right)) @ abs(self.matrix))[self.used]
        if not np.isfinite(found).all() or not sizes.any():
            return None
        errors = ((found - right) @ self.matrix)[self.used] / sizes.sum() * self.measured
        expected = sizes / sizes.sum() * self.measured
        if np.sum(errors**2 / np.maximum(expected, 1)) <= _HARMLESS_SIGMAS**2:
            return None
        worst = int(np.argmax(np.abs(found - right) * self.integrand.acceptance))
        return (
            f"the density cannot be integrated accurately over true {self.true.describe(worst)}, where "
            f"{found[worst]:.6g} becomes {right[worst]:.6g} with more nodes"
        )

    def faults(self, points: Floats) -> list[str]:
        failure = next(filter(None, map(self._failure, np.unique(points, axis=0))), None)
        advice = "The nodes are chosen around the start values: start nearer to the fit, with closer bounds"
        return [f"{failure}. {advice}"] if failure else []
