"""Plots of fits, posteriors and calibrations. Each takes Matplotlib axes, or makes them, and returns them."""

from bayesfit.report.histograms import data_and_fit, predictive
from bayesfit.report.parameters import correlations, intervals, pulls
from bayesfit.report.regions import contours, corner, profile
from bayesfit.report.toys import coverage, ranks
from bayesfit.report.truth import true_distribution

__all__ = [
    "contours",
    "corner",
    "correlations",
    "coverage",
    "data_and_fit",
    "intervals",
    "predictive",
    "profile",
    "pulls",
    "ranks",
    "true_distribution",
]
