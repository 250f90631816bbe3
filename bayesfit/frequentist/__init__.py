"""The frequentist path: minimum, intervals and p-value."""

from bayesfit.frequentist.cost import MinuitCost
from bayesfit.frequentist.fitting import fit
from bayesfit.frequentist.homogeneity import HomogeneityResult, homogeneity_test
from bayesfit.frequentist.result import FitResult, Interval

__all__ = ["FitResult", "HomogeneityResult", "Interval", "MinuitCost", "fit", "homogeneity_test"]
