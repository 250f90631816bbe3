"""A model once everything is read: the one compiled cost that both kinds of inference call."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesfit.errors import InputError, listed
from bayesfit.inputs import for_analysis_file, gathered
from bayesfit.likelihood.channel import BuiltChannel, Observed
from bayesfit.likelihood.constraints.base import Block, ConstraintTerm
from bayesfit.likelihood.covariance import BinCovariance
from bayesfit.likelihood.expectation import ROWS, expectation
from bayesfit.likelihood.grouping import data_terms
from bayesfit.likelihood.term import DataTerm, Form, Term
from bayesfit.likelihood.tilt import Tilt
from bayesfit.likelihood.total import total
from bayesfit.model.asimov import asimov_channels
from bayesfit.model.measurability import Measurability, measurability
from bayesfit.model.moving_checks import as_tested
from bayesfit.model.notes import EXPECTED_RESULTS, notes_at
from bayesfit.model.parameter import Parameter
from bayesfit.model.vector import layout_of, marginals, space_of
from bayesfit.native import Floats, Ints, Rebuilt, Routine
from bayesfit.parameters.layout import Layout
from bayesfit.parameters.space import Space
from bayesfit.prediction.channel import Sample

_BELOW_THE_TRUTH = 0.05

_WORTH_THREADS = 100_000


@dataclass(frozen=True, eq=False)
class BuiltModel(Rebuilt):
    """Parameters are scalars, and travel as one vector in the model's order, fixed ones included."""

    parameters: dict[str, Parameter]
    channels: dict[str, BuiltChannel]
    vectors: dict[str, tuple[str, ...]] = field(default_factory=dict)
    measurements: tuple[ConstraintTerm, ...] = ()
    """All constraints, those of fixed parameters too."""
    covariances: tuple[BinCovariance, ...] = ()
    """Those under `gaussian`."""
    covariance_vectors: tuple[str, ...] = ()
    """The vectors of nuisance parameters that stand for the others."""
    simulation_parameters: frozenset[str] = frozenset()
    """Those that stand for the statistical error of a simulation."""
    marginal: bool = False
    is_asimov: bool = False
    tilt: Tilt | None = None
    from_file: bool = False
    like: "BuiltModel | None" = None
    """A model with the same parameters and formulas, of which this is a toy. It knows what can be measured."""

    # Parameters

    @cached_property
    def layout(self) -> Layout:
        return self.like.layout if self.like else layout_of(self.parameters, self.vectors)

    @cached_property
    def space(self) -> Space:
        return self.like.space if self.like else space_of(self.parameters, self.measurements)

    @property
    def free(self) -> tuple[str, ...]:
        return self.layout.free

    def require_known(self, names: Any, what: str = "values") -> None:
        self.layout.require_known(names, what)

    def expanded(self, names: Iterable[str]) -> list[str]:
        return self.layout.expanded(names)

    def vector(self, values: Mapping[str, Any], *, complete: bool = True) -> Floats:
        return self.layout.vector(values, complete=complete)

    def named(self, vector: Floats) -> dict[str, float]:
        return self.layout.named(vector)

    @cached_property
    def measurability(self) -> Measurability:
        if self.like:
            return self.like.measurability
        return measurability(
            list(self.channels.values()), self.free, self.constraints, self.space, self.stepped
        )

    # The prediction

    @property
    def samples(self) -> list[Sample]:
        return [sample for channel in self.channels.values() for sample in channel.prediction.samples]

    @cached_property
    def stepped(self) -> tuple[str, ...]:
        """The parameters that move a jump in a weight or scale, which the gradient cannot see."""
        return tuple(
            dict.fromkeys(name for item in self.samples for stage in item.stages for name in stage.stepped)
        )

    @cached_property
    def nonlinear(self) -> tuple[str, ...]:
        """The free parameters that enter the prediction other than linearly or through a variation."""
        if self.like:
            return self.like.nonlinear
        found = set[str]()
        for sample in self.samples:
            found.update(name for stage in sample.stages for name in stage.nonlinear)
            uses = Counter(name for stage in sample.stages for name in set(stage.names))
            found.update(name for name, count in uses.items() if count > 1 and name not in self.constraints)
        return tuple(name for name in self.free if name in found)

    @property
    def calls_python(self) -> bool:
        return any(stage.calls_python for sample in self.samples for stage in sample.stages)

    @property
    def worth_threads(self) -> bool:
        """Whether an evaluation spends so long outside Python that threads gain."""
        return self.events_per_evaluation > _WORTH_THREADS and not self.calls_python

    @property
    def events_per_evaluation(self) -> float:
        return sum(sample.fold.visited for sample in self.samples)

    def compression_faults(self, vectors: Sequence[Floats]) -> list[str]:
        """Check the model's approximations at points about to be reported."""
        points = np.array(vectors)
        return self._tilt_faults(points) + [
            self.worded(f"Sample {sample.name!r} cannot be trusted at the reported values: {clause}.")
            for sample in self.samples
            for clause in sample.fold.faults(points[:, self.space.indices(sample.fold.names)])
        ]

    def _tilt_faults(self, points: Floats) -> list[str]:
        if self.tilt is None:
            return []
        if (
            min(self.evaluate(point)[0] for point in points)
            > self.evaluate(self.tilt.origin)[0] - _BELOW_THE_TRUTH
        ):
            return []
        return [
            "The expected data do not fit back to their values: the simulation's error says more about the parameters "
            "than the data would. Take the expected errors from calibrate, or simulate more."
        ]

    # The likelihood

    @cached_property
    def data_terms(self) -> list[DataTerm]:
        return data_terms(self.channels, self.covariances)

    @cached_property
    def constraint_terms(self) -> list[ConstraintTerm]:
        free = set(self.free)
        return [term.only(free) for term in self.measurements if not free.isdisjoint(term.names)]

    @cached_property
    def constraints(self) -> dict[str, tuple[float, float]]:
        """The mean and the error of each free parameter that has an outside measurement of any kind."""
        found = marginals(self.constraint_terms)
        return {name: found[name] for name in self.free if name in found}

    def constraint_blocks(self, vector: Floats) -> list[Block]:
        return [
            block
            for term in self.constraint_terms
            for block in term.blocks(vector[self.space.indices(term.names)])
        ]

    @property
    def terms(self) -> list[Term]:
        return [*self.constraint_terms, *self.data_terms]

    @property
    def statistic_name(self) -> str:
        return " + ".join(dict.fromkeys(channel.statistic.name for channel in self.channels.values()))

    @property
    def ndof(self) -> int:
        return sum(term.degrees_of_freedom for term in self.terms) - self.measurability.rank

    @property
    def can_go_blind(self) -> bool:
        return any(
            item.statistic.profiles_simulation and not item.prediction.exact
            for item in self.channels.values()
        )

    @property
    def lacks_data(self) -> list[str]:
        return [name for name, channel in self.channels.items() if channel.data.missing]

    def require_data(self) -> None:
        if self.lacks_data:
            message = f"There are no data in channel {listed(self.lacks_data)}. Give some. {EXPECTED_RESULTS}"
            raise InputError(self.worded(message))

    @cached_property
    def _routines(self) -> dict[Any, Routine]:
        return {}

    def routine(self, form: Form, *, constraints: bool = True) -> Routine:
        """From the vector to a form of the cost and its gradient. Forms that are equal are the same object."""
        terms = [
            *(self.constraint_terms if constraints else ()),
            *self.data_terms,
            *([self.tilt] if self.tilt else ()),
        ]
        key = tuple(term.effective(form) for term in terms)
        if key not in self._routines:
            self.require_data()
            self._routines.setdefault(key, total(list(self.channels.values()), terms, form, self.space))
        return self._routines[key]

    @cached_property
    def cost(self) -> Routine:
        """What is minimised: the statistics and the constraints, and the marginal term if that is asked for."""
        return self.routine(Form(marginal=self.marginal))

    @property
    def smooth_cost(self) -> Routine:
        """The cost with statistics that have no kinks."""
        return self.routine(Form(smooth=True, marginal=self.marginal))

    @property
    def marginal_cost(self) -> Routine:
        return self.routine(Form(marginal=True))

    @property
    def smooth_marginal_cost(self) -> Routine:
        return self.routine(Form(smooth=True, marginal=True))

    @property
    def data_cost(self) -> Routine:
        """The cost without the constraints."""
        return self.routine(Form(marginal=self.marginal), constraints=False)

    @property
    def smooth_data_cost(self) -> Routine:
        return self.routine(Form(smooth=True, marginal=self.marginal), constraints=False)

    @property
    def evidence_cost(self) -> Routine:
        """`data_cost`, with ln det C under `gaussian` in any case."""
        return self.routine(Form(marginal=self.marginal, normalised=True), constraints=False)

    @property
    def constrained_evidence_cost(self) -> Routine:
        return self.routine(Form(marginal=self.marginal, normalised=True))

    def evaluate(self, vector: Floats, routine: Routine | None = None) -> tuple[float, Floats]:
        gradient = np.empty(len(self.parameters))
        values = np.ascontiguousarray(vector, dtype=np.float64).reshape(gradient.shape)
        return (routine or self.cost)(values, gradient), gradient

    def tested(self, vector: Floats) -> float:
        """The statistic that the p-value tests."""
        model = as_tested(self, np.asarray(vector))
        return model.evaluate(vector, model.routine(Form(tested=True)))[0]

    # The used bins of all channels, in a row

    @cached_property
    def widths(self) -> Floats:
        """Of each parameter's constraint; infinite without one."""
        return np.array([self.constraints.get(name, (0, np.inf))[1] for name in self.parameters], dtype=float)

    @cached_property
    def counts(self) -> Floats:
        return np.concatenate([channel.counts for channel in self.channels.values()])

    @cached_property
    def _bins(self) -> dict[str, Ints]:
        ends = np.cumsum([channel.size for channel in self.channels.values()])
        return dict(zip(self.channels, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def bins_of(self, channels: Iterable[BuiltChannel]) -> Ints:
        return np.concatenate([self._bins[channel.name] for channel in channels])

    @cached_property
    def _systematic(self) -> Floats:
        variances = np.zeros(len(self.counts))
        for term in self.data_terms if self.covariances else ():
            for matrix in term.errors(self.space.start).covariances.values():
                variances[self.bins_of(term.channels)] += np.maximum(np.diag(matrix), 0)
        return variances

    @cached_property
    def expectation(self) -> Routine:
        """From the vector to three rows: the expected data cW, tᵢ, and the variance of n − cW. It returns T."""
        return expectation(list(self.channels.values()), self._systematic, 0)

    @cached_property
    def linearisation(self) -> Routine:
        """The same, followed by the derivative of cW by each parameter."""
        return expectation(list(self.channels.values()), self._systematic, len(self.parameters))

    def jacobian(self, vector: Floats) -> Floats:
        """The derivatives of the expected data, a row per parameter."""
        rows = np.empty((ROWS + len(self.parameters), len(self.counts)))
        self.linearisation(np.array(vector, dtype=np.float64), rows)
        return rows[ROWS:]

    def weighted(self, vector: Floats, rows: Floats) -> Floats:
        """Rows over the bins, times the inverse covariance of data minus prediction."""
        result = np.empty(rows.shape)
        for term in self.data_terms:
            bins = self.bins_of(term.channels)
            result[..., bins] = term.weighted(vector, rows[..., bins])
        return result

    def gauss_newton(self, vector: Floats) -> Floats:
        """The cost's second derivatives as they are expected, from the prediction's first ones."""
        jacobian = self.jacobian(vector)
        matrix = 2 * self.weighted(vector, jacobian) @ jacobian.T
        for term in self.constraint_terms:
            indices = self.space.indices(term.names)
            curvature = term.curvature(vector[indices])
            matrix[np.ix_(indices, indices) if curvature.ndim == 2 else (indices, indices)] += curvature
        return matrix

    def residuals(self, vector: Floats, channel: BuiltChannel) -> Floats:
        """Data minus prediction in standard deviations, for one of the channels, perhaps regrouped."""
        term = next(term for term in self.data_terms if self.channels[channel.name] in term.channels)
        return term.residuals(vector, channel)

    # Other models

    def with_parameters(self, changes: Mapping[str, Mapping[str, Any]]) -> "BuiltModel":
        """The model with other starts, bounds or fixed parameters, as in `{"a": {"fixed": True}}`."""
        parameters = {
            name: replace(parameter, **changes[name]) if name in changes else parameter
            for name, parameter in self.parameters.items()
        }
        return replace(self, parameters=parameters, like=None)

    def remeasured(
        self, channels: dict[str, BuiltChannel], measurements: Sequence[ConstraintTerm] | None = None
    ) -> "BuiltModel":
        """The model after another run of the experiment."""
        terms = self.measurements if measurements is None else tuple(measurements)
        return replace(
            self, channels=channels, measurements=terms, like=self.like or self, is_asimov=False, tilt=None
        )

    def with_counts(self, counts: Floats) -> "BuiltModel":
        """The model with these plain counts in the used bins."""
        channels = {}
        for name, channel in self.channels.items():
            values = np.zeros(channel.binning.size)
            groups, first = np.unique(channel.target, return_index=True)
            values[first[groups >= 0]] = np.asarray(counts)[self._bins[name]]
            channels[name] = channel.changed(Observed(values, values, values), channel.prediction)
        return self.remeasured(channels)

    def emptied(self, bins: np.ndarray) -> "BuiltModel":
        """The model without data in the used bins that a mask marks."""
        return self.remeasured(
            {name: channel.emptied(bins[self._bins[name]]) for name, channel in self.channels.items()}
        )

    def asimov(self, vector: Floats, events: Mapping[str, float] | None = None) -> "BuiltModel":
        """The model whose data and outside measurements are what is expected at these values."""
        centred = [term.centred(vector[self.space.indices(term.names)]) for term in self.constraint_terms]
        free = np.isin(self.space.names, self.free)
        channels = asimov_channels(self.channels, vector, np.where(free, self.widths, 0), events or {})
        model = replace(self, channels=channels, measurements=tuple(centred))
        model = replace(model, is_asimov=True, tilt=None, like=None if self.lacks_data else self.like or self)
        if model.cost is model.routine(Form(tested=True)):
            return model
        gradient, curvature = model.evaluate(vector, model.smooth_cost)[1], model.gauss_newton(vector)
        return replace(model, tilt=Tilt.against(vector, gradient * free, curvature * np.outer(free, free)))

    # Words

    def worded(self, message: str) -> str:
        """The message, with its remedies as the analysis file spells them if the model came from one."""
        return for_analysis_file(message) if self.from_file else message

    def notes(self, vector: Floats) -> list[str]:
        """What a user should know about the statistic and the parameters at these values."""
        return [self.worded(note) for note in gathered(notes_at(self, vector))]
