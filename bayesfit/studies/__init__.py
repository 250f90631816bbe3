"""Comparisons of the two paths, pseudo-experiments, and the paper's examples."""
