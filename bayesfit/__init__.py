"""Fit the parameters of a true distribution to smeared data and a finite simulation, without unfolding."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayesfit import examples, plot, statistics, tensor
    from bayesfit.bayesian import find_map, log_likelihood, sample, to_pymc
    from bayesfit.errors import InputError
    from bayesfit.frequentist import FitResult, MinuitCost, fit, homogeneity_test
    from bayesfit.inputs import Binned, BinnedTable, TextTable
    from bayesfit.model import Channel, Model, Parameter, Simulation, Template, load
    from bayesfit.studies.calibration import calibrate
    from bayesfit.studies.comparison import compare_intervals

__version__ = "0.1.0"

__all__ = [
    "Binned",
    "BinnedTable",
    "Channel",
    "FitResult",
    "InputError",
    "MinuitCost",
    "Model",
    "Parameter",
    "Simulation",
    "Template",
    "TextTable",
    "calibrate",
    "compare_intervals",
    "examples",
    "find_map",
    "fit",
    "homogeneity_test",
    "load",
    "log_likelihood",
    "plot",
    "sample",
    "statistics",
    "tensor",
    "to_pymc",
]

# Names load on first use, so that `import bayesfit` and a plain fit do not wait for PyMC or Matplotlib.
_HOMES = {
    "errors": ("InputError",),
    "inputs": ("Binned", "BinnedTable", "TextTable"),
    "model": ("Channel", "Model", "Parameter", "Simulation", "Template", "load"),
    "frequentist": ("FitResult", "MinuitCost", "fit", "homogeneity_test"),
    "bayesian": ("find_map", "log_likelihood", "sample", "to_pymc"),
    "studies.calibration": ("calibrate",),
    "studies.comparison": ("compare_intervals",),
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
