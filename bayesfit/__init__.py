"""Fit the parameters of a true distribution to smeared data and a finite simulation, without unfolding."""

import importlib
from typing import TYPE_CHECKING, Any

from bayesfit.version import __version__ as __version__

if TYPE_CHECKING:
    from bayesfit import examples, plot, statistics, tensor
    from bayesfit.bayesian.diagnosis import verdict
    from bayesfit.bayesian.graph import to_pymc
    from bayesfit.bayesian.modes import find_map
    from bayesfit.bayesian.op import log_likelihood
    from bayesfit.bayesian.sampling import sample
    from bayesfit.errors import InputError
    from bayesfit.frequentist import FitResult, MinuitCost, fit, homogeneity_test, scan
    from bayesfit.inputs import Binned, BinnedTable, TextTable
    from bayesfit.model import (
        Channel,
        Constraint,
        Covariance,
        Model,
        Parameter,
        Simulation,
        Template,
        Variation,
        load,
    )
    from bayesfit.studies.calibration import calibrate
    from bayesfit.studies.comparison import compare_intervals
    from bayesfit.studies.feldman_cousins import feldman_cousins
    from bayesfit.studies.nested import nested_test
    from bayesfit.studies.ranking import rank_models

__all__ = [
    "Binned",
    "BinnedTable",
    "Channel",
    "Constraint",
    "Covariance",
    "FitResult",
    "InputError",
    "MinuitCost",
    "Model",
    "Parameter",
    "Simulation",
    "Template",
    "TextTable",
    "Variation",
    "calibrate",
    "compare_intervals",
    "examples",
    "feldman_cousins",
    "find_map",
    "fit",
    "homogeneity_test",
    "load",
    "log_likelihood",
    "nested_test",
    "plot",
    "rank_models",
    "sample",
    "scan",
    "statistics",
    "tensor",
    "to_pymc",
    "verdict",
]

# Names load on first use, so that `import bayesfit` and a plain fit do not wait for PyMC or Matplotlib.
_HOMES = {
    "errors": ("InputError",),
    "inputs": ("Binned", "BinnedTable", "TextTable"),
    "model": (
        "Channel",
        "Constraint",
        "Covariance",
        "Variation",
        "Model",
        "Parameter",
        "Simulation",
        "Template",
        "load",
    ),
    "frequentist": ("FitResult", "MinuitCost", "fit", "homogeneity_test", "scan"),
    "bayesian.diagnosis": ("verdict",),
    "bayesian.graph": ("to_pymc",),
    "bayesian.modes": ("find_map",),
    "bayesian.op": ("log_likelihood",),
    "bayesian.sampling": ("sample",),
    "studies.calibration": ("calibrate",),
    "studies.comparison": ("compare_intervals",),
    "studies.feldman_cousins": ("feldman_cousins",),
    "studies.nested": ("nested_test",),
    "studies.ranking": ("rank_models",),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'bayesfit' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    module = importlib.import_module(f"bayesfit.{home or name}")
    globals()[name] = getattr(module, name) if home else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
