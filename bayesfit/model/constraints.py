"""Outside measurements of several parameters at once."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from bayesfit.errors import InputError, listed, number
from bayesfit.likelihood.constraints.base import ConstraintTerm
from bayesfit.likelihood.constraints.correlated import CorrelatedConstraint
from bayesfit.likelihood.constraints.gaussian import GaussianConstraints
from bayesfit.likelihood.constraints.poisson import PoissonConstraints
from bayesfit.likelihood.matrices import indefinite_rows
from bayesfit.model.description import Described, is_list, within
from bayesfit.model.findings import Findings
from bayesfit.model.matrices import read_covariance
from bayesfit.model.parameter import Parameter
from bayesfit.parameters.layout import Layout


@dataclass(frozen=True, eq=False)
class Constraint(Described):
    """A correlated outside measurement of several parameters. The fit and the posterior each use it once.

    Parameters
    ----------
    names
        The parameters, in the order of the matrix's rows. A vector's name stands for its elements. The row and
        the column of one that is fixed are left out.
    mean
        The measured values, or one number for all.
    covariance
        An array, a text file of bare numbers, a `.npy` file or `"file.root:name"`.

    Raises
    ------
    InputError
        When the model is built, if the matrix has the wrong size, or is not symmetric and positive definite.

    Examples
    --------
    >>> Constraint(["a", "b"], mean=[1, 0], covariance=[[0.04, 0.01], [0.01, 0.09]]).mean
    (1.0, 0.0)
    """

    names: Sequence[str]
    _: KW_ONLY
    mean: Any
    covariance: Any

    def __post_init__(self) -> None:
        names = (self.names,) if isinstance(self.names, str) else self.names
        if (
            isinstance(names, set | frozenset)
            or not is_list(names)
            or not len(names)
            or not all(isinstance(name, str) for name in names)
        ):
            raise InputError(f"names is a list of parameters' names, not {self.names!r}.")
        mean = (
            tuple(number(x, "A mean") for x in self.mean) if is_list(self.mean) else number(self.mean, "mean")
        )
        if not np.isfinite(mean).all():
            raise InputError("The means of a Constraint must be finite.")
        self._set(names=tuple(names), mean=mean)

    def term(self, label: str, names: tuple[str, ...], findings: Findings) -> ConstraintTerm:
        """Its term of the likelihood, for the scalars that `names` stands for."""
        if np.shape(self.mean) not in ((), (len(names),)):
            raise InputError(
                f"It has {len(self.mean)} means for the {len(names)} parameters {listed(names)}."
            )
        matrix = read_covariance(
            self.covariance, len(names), listed(names), f"the constraint {label!r}", findings
        )
        if len(rows := indefinite_rows(matrix)):
            raise InputError(
                "The matrix is not positive definite. The rows at fault are those of "
                f"{listed(names[row] for row in rows)}."
            )
        return CorrelatedConstraint.of(label, names, np.full(len(names), self.mean), matrix)


@dataclass(frozen=True, eq=False)
class PoissonConstraint(Described):
    """Counts with the means γ·rate, for the factors γ in `names`. Only HistFactory's workspaces have them."""

    names: Sequence[str]
    counts: Sequence[float]
    rates: Sequence[float]

    def term(self, label: str, names: tuple[str, ...], findings: Findings) -> ConstraintTerm:
        return PoissonConstraints.of(names, np.array(self.counts), np.array(self.rates))


CONSTRAINTS = (Constraint, PoissonConstraint)


def constraint_terms(
    parameters: Mapping[str, Parameter], constraints: Mapping[str, Any], layout: Layout, findings: Findings
) -> tuple[ConstraintTerm, ...]:
    """Those of the scalar parameters' own constraints, and of the named ones. Fixed parameters are still in them."""
    own = {name: parameter.constraint for name, parameter in parameters.items() if parameter.constraint}
    terms: list[ConstraintTerm] = (
        [GaussianConstraints(tuple(own), *np.array(list(own.values())).T.copy())] if own else []
    )
    owners = dict.fromkeys(own, "a constraint of its own")
    for label, constraint in constraints.items():
        with within(f"In the constraint {label!r}"):
            layout.require_known(constraint.names, "names")
            names = tuple(layout.expanded(constraint.names))
            for name in names:
                if name in owners:
                    raise InputError(
                        f"{name!r} is under {owners[name]} already, and would count twice. Remove one, or combine "
                        "the two measurements into one."
                    )
                owners[name] = f"the constraint {label!r}"
            terms.append(constraint.term(label, names, findings))
    return tuple(terms)
