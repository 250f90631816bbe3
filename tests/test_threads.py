"""Work that is shared among threads gives what one thread gives."""

import threading

import numpy as np
import pytest

import bayesfit as bf
from bayesfit.machine import mapped
from bayesfit.model import built


def test_results_keep_their_order_and_an_error_drops_the_rest():
    assert mapped(lambda n: n * n, range(50), 3) == [n * n for n in range(50)]
    begun = []

    def failing(n):
        begun.append(n)
        threading.Event().wait(0.01)
        raise ValueError(n)

    with pytest.raises(ValueError, match="0"):
        mapped(failing, range(10_000), 2)
    assert len(begun) < 10_000


def test_impacts_and_predictive_checks_do_not_depend_on_threads(monkeypatch):
    def results():
        model = bf.examples.example2(seed=8).model()
        trace = bf.sample(model, draws=200, tune=200, chains=2, cores=2, seed=1, progressbar=False)
        groups = ("log_likelihood", "posterior_predictive", "prior_predictive")
        return [bf.impacts(model, "a1").to_numpy(), *(trace[group]["counts"].to_numpy() for group in groups)]

    alone = results()
    monkeypatch.setattr(built, "_WORTH_THREADS", -1)
    for one, several in zip(alone, results(), strict=True):
        np.testing.assert_array_equal(one, several)
