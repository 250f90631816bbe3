"""Folding: events and parameters give the sums of weights per bin, and their derivatives."""
