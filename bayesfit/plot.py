"""Plots of fits, posteriors and calibrations. Each takes Matplotlib axes, or makes them, and returns them."""

from bayesfit.report.before_after import before_and_after
from bayesfit.report.correlations import correlations
from bayesfit.report.histograms import data_and_fit, predictive
from bayesfit.report.parameters import intervals, pulls
from bayesfit.report.regions import contours, corner, profile
from bayesfit.report.review import breakdown, cls, impacts
from bayesfit.report.toys import coverage, ranks
from bayesfit.report.truth import true_distribution
from bayesfit.report.variations import variations

__all__ = [
    "before_and_after",
    "breakdown",
    "cls",
    "contours",
    "corner",
    "correlations",
    "coverage",
    "data_and_fit",
    "impacts",
    "intervals",
    "predictive",
    "profile",
    "pulls",
    "ranks",
    "true_distribution",
    "variations",
]
