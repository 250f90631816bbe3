"""Statistics that compare measured counts with a weighted simulation. Arrays in, arrays out."""

from bayesfit.statistics.arrays import median_chi2

__all__ = ["median_chi2"]
