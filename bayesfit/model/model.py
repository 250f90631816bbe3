"""The model that users hold."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import FrozenInstanceError
from pathlib import Path
from typing import Any

import numpy as np

from bayesfit import limits
from bayesfit.display import Block, Displayed
from bayesfit.errors import InputError, listed, suggest
from bayesfit.formulas.scope import Formula, check_definitions
from bayesfit.inputs import Binned
from bayesfit.model.building import ChannelBuilder, Settings, within
from bayesfit.model.built import BuiltModel, space_of
from bayesfit.model.derived import Derived, read_derived
from bayesfit.model.description import Channel, Described, Parameter, check_formula, named
from bayesfit.model.summary import summary
from bayesfit.statistics.table import statistic_named

_FOLDS = ("auto", "events")


class Model(Described, Displayed):
    """Channels and parameters, read, checked and compiled. Printing it shows every assumption.

    Parameters
    ----------
    channels
        One channel, which is named `main`, or several by name. Their costs add up.
    parameters
        The parameters by name.
    define
        Sub-formulas and derived columns by name.
    statistic
        `"median"`, `"all-bins"`, `"pearson"` or `"poisson"`.
    fold
        `"auto"` compresses the events where that is exact or its error is bounded; `"events"` never does.
    derived
        Formulas of the parameters by name, such as `{"ratio": "a / b"}`, which get intervals on both paths.
    executor
        Any `concurrent.futures.Executor`, on which a table's files are read, one task each.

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
        executor: Executor | None = None,
    ) -> None:
        channels = named(
            {"main": channels} if isinstance(channels, Channel) else channels, (Channel,), "channels"
        )
        parameters = named(parameters, (Parameter,), "parameters", may_be_empty=True)
        define = _checked_definitions({} if define is None else define, parameters)
        if len(parameters) > limits.PARAMETERS:
            raise InputError(
                f"The model has {len(parameters):,} parameters; the limit is {limits.PARAMETERS}."
            )
        if not isinstance(fold, str) or fold not in _FOLDS:
            raise InputError(f"There is no fold {fold!r}. {suggest(fold, _FOLDS)}")
        if executor is not None and not isinstance(executor, Executor):
            raise InputError(
                "executor must be a concurrent.futures.Executor; for Dask, give client.get_executor()."
            )

        settings = Settings(
            space_of(parameters), define, statistic_named(statistic), fold == "auto", executor
        )
        read = {name: ChannelBuilder(name, channel, settings).build() for name, channel in channels.items()}
        built = BuiltModel(dict(parameters), read, settings.statistic)
        used = {name for sample in built.samples for name in sample.fold.names + sample.scale.names}
        if unused := [name for name in parameters if name not in used]:
            raise InputError(
                f"The parameter{'s' * (len(unused) > 1)} {listed(unused)} "
                f"{'are' if len(unused) > 1 else 'is'} unused: not in any weight or scale. Use or remove "
                "each."
            )
        self._set(channels=channels, parameters=parameters, define=define, statistic=statistic, fold=fold)
        self._set(
            _built=built, _reading_notes=tuple(dict.fromkeys(settings.notes)), _outside=settings.outside
        )
        quantities = read_derived({} if derived is None else derived, built, define)
        self._set(derived={name: quantity.formula for name, quantity in quantities.items()})
        self._set(_files=tuple(dict.fromkeys(settings.files)))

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
        return [*self._reading_notes, *self._built.notes(self._built.space.start)]

    def cost(self, values: Mapping[str, float]) -> float:
        """The statistic plus the constraint terms; infinite where a bin's prediction is not positive.

        `values` holds every free parameter, and fixed ones only to override them.
        """
        return self._built.evaluate(self._built.vector(values))[0]

    def gradient(self, values: Mapping[str, float]) -> dict[str, float]:
        """The derivative of the cost by each free parameter; zero where the cost is infinite."""
        slopes = self._built.named(self._built.evaluate(self._built.vector(values))[1])
        return {name: slopes[name] for name in self._built.free}

    def predict(self, values: Mapping[str, float]) -> dict[str, Binned]:
        """Each channel's sums of weights and of their squares, not normalised, shaped like its bins."""
        vector, predictions = self._built.vector(values), {}
        for name, channel in self._built.channels.items():
            sumw, sumw2 = channel.prediction(vector).reshape(2, *channel.binning.shape)
            with within(f"The prediction for channel {name!r} at {self._built.named(vector)}"):
                predictions[name] = Binned(sumw, np.maximum(sumw2, 0), axes=channel.binning.axes)
        return predictions

    def _blocks(self) -> list[Block]:
        return summary(self._built, self.channels, {**self.define, **self.derived}, self._outside)


def _checked_definitions(define: Any, parameters: Mapping[str, Parameter]) -> dict[str, Formula]:
    if not isinstance(define, Mapping) or not all(isinstance(name, str) for name in define):
        raise InputError("define must map names to formulas.")
    for name, formula in define.items():
        with within(f"In the definition {name!r}"):
            check_formula(formula, "It")
    check_definitions(define, parameters)
    return dict(define)


def built_of(model: Model) -> BuiltModel:
    """The compiled side of a model, for the layers that do inference."""
    if not isinstance(model, Model):
        raise InputError(
            f"A Model is needed here, not {type(model).__name__}. For an analysis file, use load(path)."
        )
    return model._built


def derived_of(model: Model, more: Mapping[str, str] | None = None) -> dict[str, Derived]:
    """The model's derived quantities, and any more."""
    built = built_of(model)
    return read_derived(model.derived, built, model.define) | read_derived(more or {}, built, model.define)


def reading_notes(model: Model) -> list[str]:
    """The notes that came from reading the inputs, whatever the parameter values."""
    return list(model._reading_notes)


def input_files(model: Model) -> tuple[Path, ...]:
    """Every file that the model was built from, its analysis file first."""
    return model._files
