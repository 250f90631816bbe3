"""The model that users hold."""

import copy
import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import FrozenInstanceError, replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesfit.display import Block, Displayed
from bayesfit.errors import InputError, number, suggest
from bayesfit.formulas.scope import Formula
from bayesfit.inputs import Binned, gathered
from bayesfit.model.assembly import assemble
from bayesfit.model.building import PREDICTIONS
from bayesfit.model.built import BuiltModel
from bayesfit.model.channel import Channel
from bayesfit.model.constraints import CONSTRAINTS, Constraint
from bayesfit.model.covariances import Covariance
from bayesfit.model.derived import Derived, read_derived
from bayesfit.model.description import Described, check_formula, flag, named, within
from bayesfit.model.parameter import Parameter
from bayesfit.model.summary import summary

_FOLDS = ("auto", "events")


class Model(Described, Displayed):
    """Channels and parameters, read, checked and compiled. Printing it shows every assumption.

    Parameters
    ----------
    channels
        One channel, which is named `main`, or several by name. Their costs add up.
    parameters
        The parameters by name. The model adds those that variations and covariances bring.
    define
        Sub-formulas and derived columns by name.
    statistic
        `"median"`, `"all-bins"`, `"pearson"`, `"poisson"`, `"effective"` or `"gaussian"`. A channel may have
        its own.
    fold
        `"auto"` compresses the events where that is exact or its error is bounded; `"events"` never does.
    derived
        Formulas of the parameters by name, such as `{"ratio": "a / b"}`, which get intervals on both paths.
    constraints, covariances
        Each `Constraint` and each `Covariance`, by a name of your choice.
    marginal
        Whether to add the likelihood's normalisation, as far as it depends on the prediction's variance.
    executor
        Any `concurrent.futures.Executor`, on which a table's files are read, one task each.

    Attributes
    ----------
    poi
        The parameter of interest of a HistFactory workspace, and `None` in other models.

    Raises
    ------
    InputError
        If an input cannot be read or used. The message names the place and a remedy.

    Examples
    --------
    >>> import bayesfit as bf
    >>> events = {"x": [0.1, 0.2, 0.4, 0.5, 0.7, 0.9], "x_true": [0.0, 0.25, 0.5, 0.5, 0.75, 1.0]}
    >>> signal = bf.Simulation(events, weight="1 + a * x_true")
    >>> data = bf.Binned([9, 12, 15])
    >>> channel = bf.Channel(data=data, bins={"x": [0, 0.3, 0.6, 1]}, samples={"signal": signal})
    >>> model = bf.Model(channel, parameters={"a": bf.Parameter(0.5, bounds=(-0.9, 10))})
    >>> model.predict({"a": 1})["main"].values
    array([2.25, 3.  , 3.75])
    """

    channels: Mapping[str, Channel]
    parameters: Mapping[str, Parameter]
    define: Mapping[str, Formula]
    derived: Mapping[str, str]
    statistic: str
    fold: str
    constraints: Mapping[str, Constraint]
    covariances: Mapping[str, Covariance]
    marginal: bool
    poi: str | None = None
    _built: BuiltModel
    _reading_notes: tuple[str, ...]
    _files: tuple[Path, ...]
    _outside: Mapping[tuple[str, str | None], int]

    def __init__(
        self,
        channels: Channel | Mapping[str, Channel],
        *,
        parameters: Mapping[str, Parameter],
        define: Mapping[str, Formula] | None = None,
        statistic: str = "median",
        fold: str = "auto",
        derived: Mapping[str, str] | None = None,
        constraints: Mapping[str, Constraint] | None = None,
        covariances: Mapping[str, Covariance] | None = None,
        marginal: bool = False,
        executor: Executor | None = None,
    ) -> None:
        channels = named(
            {"main": channels} if isinstance(channels, Channel) else channels, (Channel,), "channels"
        )
        parameters = named(parameters, (Parameter,), "parameters", may_be_empty=True)
        define, marginal = _checked_definitions({} if define is None else define), flag(marginal, "marginal")
        constraints = named(
            {} if constraints is None else constraints, CONSTRAINTS, "constraints", may_be_empty=True
        )
        covariances = named(
            {} if covariances is None else covariances, (Covariance,), "covariances", may_be_empty=True
        )
        if not isinstance(fold, str) or fold not in _FOLDS:
            raise InputError(f"There is no fold {fold!r}. {suggest(fold, _FOLDS)}")
        if executor is not None and not isinstance(executor, Executor):
            raise InputError(
                "executor must be a concurrent.futures.Executor; for Dask, give client.get_executor()."
            )

        built, parameters, findings = assemble(
            channels,
            parameters,
            define=define,
            statistic=statistic,
            constraints=constraints,
            covariances=covariances,
            marginal=marginal,
            compress=fold == "auto",
            executor=executor,
        )
        self._set(channels=channels, parameters=parameters, define=define, statistic=statistic, fold=fold)
        self._set(constraints=constraints, covariances=covariances, marginal=marginal, _built=built)
        self._set(_reading_notes=tuple(gathered(findings.notes)), _outside=findings.outside)
        quantities = read_derived({} if derived is None else derived, built, define)
        self._set(derived={name: quantity.formula for name, quantity in quantities.items()})
        self._set(_files=tuple(dict.fromkeys(findings.files)))

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"A Model is immutable: build another to change {name!r}.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    @property
    def ndof(self) -> int:
        """The degrees of freedom of the cost's minimum."""
        return self._built.ndof

    @property
    def notes(self) -> list[str]:
        """Sentences on what was left out or is doubtful, at the start values."""
        return list(dict.fromkeys([*reading_notes(self), *self._built.notes(self._built.space.start)]))

    def cost(self, values: Mapping[str, Any]) -> float:
        """The statistic plus the constraint terms; infinite where a bin's prediction is not positive.

        `values` holds every free parameter, and fixed ones only to override them. A vector takes a list, or
        its elements are named one by one. With `marginal`, the cost includes the marginal term.
        """
        return self._built.evaluate(self._built.vector(values))[0]

    def gradient(self, values: Mapping[str, Any]) -> dict[str, float]:
        """The derivative of the cost by each free parameter; zero where the cost is infinite."""
        slopes = self._built.named(self._built.evaluate(self._built.vector(values))[1])
        return {name: slopes[name] for name in self._built.free}

    def predict(self, values: Mapping[str, Any]) -> dict[str, Binned]:
        """Each channel's sums of weights and of their squares, not normalised, shaped like its bins."""
        vector, predictions = self._built.vector(values), {}
        for name, channel in self._built.channels.items():
            sumw, sumw2 = channel.predicted_by_bin(vector).reshape(2, *channel.binning.shape)
            with within(f"The prediction for channel {name!r} at {self._built.named(vector)}"):
                predictions[name] = Binned(sumw, np.maximum(sumw2, 0), axes=channel.binning.axes)
        PREDICTIONS.update(predictions.values())
        return predictions

    def asimov(
        self, values: Mapping[str, Any] | None = None, *, events: float | Mapping[str, float] | None = None
    ) -> "Model":
        """The model whose data are exactly what is expected, for the errors and limits to be expected.

        Parameters
        ----------
        values
            The truth. Parameters that are left out take their start. Constraints are centred on it, and a fixed
            parameter is held there.
        events
            The total of a channel that measures only shapes: a number, or one by channel. By default the data's.

        Returns
        -------
        A model whose fit gives `values` back. Its results are marked as expected ones.

        Raises
        ------
        InputError
            If a value lies outside its bounds, or a channel has neither data nor a yield nor `events`.

        References
        ----------
        G. Cowan, K. Cranmer, E. Gross and O. Vitells, arXiv:1007.1727.

        Examples
        --------
        >>> import bayesfit as bf
        >>> expected = bf.examples.example1(seed=1).model().asimov({"a": 2}, events=20_000)
        >>> round(bf.fit(expected).values["a"], 2)
        2.0
        """
        built = self._built
        vector = built.vector({} if values is None else values, complete=False)
        for (name, parameter), value in zip(built.parameters.items(), vector, strict=True):
            low, high = parameter.bounds
            if not (low <= value <= high and math.isfinite(value)):
                raise InputError(
                    f"The value {value:g} of {name!r} lies outside its bounds ({low:g}, {high:g})."
                )
        truth, free = built.named(vector), set(built.free)
        held = {
            name: {"start": x}
            for name, x in truth.items()
            if name not in free and x != built.parameters[name].start
        }
        expected = (built.with_parameters(held) if held else built).asimov(vector, _totals(built, events))
        channels = {}
        for name, channel in expected.channels.items():
            data = Binned(
                *(row.reshape(channel.binning.shape) for row in (channel.data.values, channel.data.variances))
            )
            channels[name] = replace(self.channels[name], data=data, data_weight=None)
        twin, parameters = copy.copy(self), dict(self.parameters)
        for name, parameter in self.parameters.items():
            if not held.keys().isdisjoint(elements := built.expanded([name])):
                starts = [expected.parameters[element].start for element in elements]
                parameters[name] = replace(parameter, start=starts if name in built.vectors else starts[0])
        twin._set(parameters=parameters)
        twin._set(
            _built=expected, channels=channels, _outside={k: n for k, n in self._outside.items() if k[1]}
        )
        return twin

    def __copy__(self) -> "Model":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _blocks(self) -> list[Block]:
        return summary(self._built, self.channels, {**self.define, **self.derived}, self._outside)


def _totals(built: BuiltModel, events: Any) -> dict[str, float]:
    shapes = [name for name, channel in built.channels.items() if not channel.statistic.measures_yield]
    if events is None:
        return {}
    if not shapes:
        raise InputError("events is for channels that measure only shapes, and here all predict their yield.")
    totals = dict(events) if isinstance(events, Mapping) else dict.fromkeys(shapes, events)
    for name, total in totals.items():
        if name not in shapes:
            raise InputError(
                f"In events: {name!r} is no channel that measures only shapes. {suggest(name, shapes)}"
            )
        if not 0 < number(total, "events") < math.inf:
            raise InputError(f"events must be a positive number, not {total!r}.")
    return totals


def _checked_definitions(define: Any) -> dict[str, Formula]:
    if not isinstance(define, Mapping) or not all(isinstance(name, str) for name in define):
        raise InputError("define must map names to formulas.")
    for name, formula in define.items():
        with within(f"In the definition {name!r}"):
            check_formula(formula, "It")
    return dict(define)


def built_of(model: Model, *, needs_data: bool = True) -> BuiltModel:
    """The compiled side of a model, for the layers that do inference."""
    if not isinstance(model, Model):
        raise InputError(
            f"A Model is needed here, not {type(model).__name__}. For an analysis file, use load(path)."
        )
    if needs_data:
        model._built.require_data()
    return model._built


def derived_of(model: Model, more: Mapping[str, str] | None = None) -> dict[str, Derived]:
    """The model's derived quantities, and any more."""
    built = built_of(model, needs_data=False)
    return read_derived(model.derived, built, model.define) | read_derived(more or {}, built, model.define)


def reading_notes(model: Model) -> list[str]:
    """The notes that came from reading the inputs, whatever the parameter values."""
    return [model._built.worded(note) for note in model._reading_notes]


def input_files(model: Model) -> tuple[Path, ...]:
    """Every file that the model was built from, its analysis file first."""
    return model._files


def annotate(
    model: Model,
    *,
    files: Iterable[Path] = (),
    notes: Iterable[str] = (),
    poi: str | None = None,
    **facts: Any,
) -> Model:
    """Add to a model that was just built what only the reader of its file knows. `facts` are fields of `BuiltModel`."""
    model._set(
        _files=tuple(dict.fromkeys([*files, *model._files])), _reading_notes=(*notes, *model._reading_notes)
    )
    model._set(_built=replace(model._built, **facts), poi=poi)
    return model
