"""The Bayesian path: the PyTensor term, priors, sampling and predictive checks."""
