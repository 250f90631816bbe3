"""Fit the parameters of a true distribution to smeared data and a finite simulation, without unfolding."""

import importlib
from typing import TYPE_CHECKING, Any

from bayesfit.version import __version__ as __version__

if TYPE_CHECKING:
    from bayesfit import examples, plot, statistics, tensor
    from bayesfit.bayesian.diagnosis import Verdict, verdict
    from bayesfit.bayesian.graph import to_pymc
    from bayesfit.bayesian.modes import find_map
    from bayesfit.bayesian.op import log_likelihood
    from bayesfit.bayesian.sampling import sample
    from bayesfit.errors import InputError
    from bayesfit.frequentist import (
        FitResult,
        HomogeneityResult,
        Interval,
        MinuitCost,
        Scan,
        fit,
        homogeneity_test,
        scan,
    )
    from bayesfit.histfactory import from_histfactory
    from bayesfit.inputs import Binned, BinnedTable, TextTable
    from bayesfit.loading import load
    from bayesfit.model import (
        Channel,
        Constraint,
        Covariance,
        Model,
        Parameter,
        Response,
        Simulation,
        Template,
        Variation,
    )
    from bayesfit.studies.breakdown import breakdown
    from bayesfit.studies.calibration import calibrate
    from bayesfit.studies.calibration_result import Calibration
    from bayesfit.studies.cls import cls, upper_limit
    from bayesfit.studies.cls_result import CLs, UpperLimit
    from bayesfit.studies.comparison import compare_intervals
    from bayesfit.studies.evidence import Evidence, bayes_factor, evidence
    from bayesfit.studies.feldman_cousins import ToyInterval, feldman_cousins
    from bayesfit.studies.impacts import impacts
    from bayesfit.studies.nested import NestedTest, nested_test
    from bayesfit.studies.ranking import rank_models

# Names load on first use, so that `import bayesfit` and a plain fit do not wait for PyMC or Matplotlib.
_HOMES = {
    "bayesian.diagnosis": ("Verdict", "verdict"),
    "bayesian.graph": ("to_pymc",),
    "bayesian.modes": ("find_map",),
    "bayesian.op": ("log_likelihood",),
    "bayesian.sampling": ("sample",),
    "errors": ("InputError",),
    "frequentist": (
        "FitResult",
        "HomogeneityResult",
        "Interval",
        "MinuitCost",
        "Scan",
        "fit",
        "homogeneity_test",
        "scan",
    ),
    "histfactory": ("from_histfactory",),
    "inputs": ("Binned", "BinnedTable", "TextTable"),
    "loading": ("load",),
    "model": (
        "Channel",
        "Constraint",
        "Covariance",
        "Model",
        "Parameter",
        "Response",
        "Simulation",
        "Template",
        "Variation",
    ),
    "studies.breakdown": ("breakdown",),
    "studies.calibration": ("calibrate",),
    "studies.calibration_result": ("Calibration",),
    "studies.cls": ("cls", "upper_limit"),
    "studies.cls_result": ("CLs", "UpperLimit"),
    "studies.comparison": ("compare_intervals",),
    "studies.evidence": ("Evidence", "bayes_factor", "evidence"),
    "studies.feldman_cousins": ("ToyInterval", "feldman_cousins"),
    "studies.impacts": ("impacts",),
    "studies.nested": ("NestedTest", "nested_test"),
    "studies.ranking": ("rank_models",),
}

__all__ = [
    "Binned",
    "BinnedTable",
    "CLs",
    "Calibration",
    "Channel",
    "Constraint",
    "Covariance",
    "Evidence",
    "FitResult",
    "HomogeneityResult",
    "InputError",
    "Interval",
    "MinuitCost",
    "Model",
    "NestedTest",
    "Parameter",
    "Response",
    "Scan",
    "Simulation",
    "Template",
    "TextTable",
    "ToyInterval",
    "UpperLimit",
    "Variation",
    "Verdict",
    "bayes_factor",
    "breakdown",
    "calibrate",
    "cls",
    "compare_intervals",
    "evidence",
    "examples",
    "feldman_cousins",
    "find_map",
    "fit",
    "from_histfactory",
    "homogeneity_test",
    "impacts",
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
    "upper_limit",
    "verdict",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'bayesfit' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    module = importlib.import_module(f"bayesfit.{home or name}")
    globals()[name] = getattr(module, name) if home else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
