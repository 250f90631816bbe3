"""The frequentist path: minimum, intervals and p-value."""

from bayesfit.frequentist.cost import MinuitCost
from bayesfit.frequentist.fitting import fit
from bayesfit.frequentist.homogeneity import HomogeneityResult, homogeneity_test
from bayesfit.frequentist.result import FitResult, Interval
from bayesfit.frequentist.scanning import Scan, scan

__all__ = [
    "FitResult",
    "HomogeneityResult",
    "Interval",
    "MinuitCost",
    "Scan",
    "fit",
    "homogeneity_test",
    "scan",
]
