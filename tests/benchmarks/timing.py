import time

import numpy as np

import bayesfit as bf

TURNS = 50


def seconds(*functions, budget=1.5):
    """Each function's median time. They take short turns, so that a slow spell of the machine hits all alike."""
    times = [[] for _ in functions]
    for function in functions:
        function()
    for _ in range(TURNS):
        for function, own in zip(functions, times, strict=True):
            until = time.perf_counter() + budget / TURNS
            while (began := time.perf_counter()) < until:
                function()
                own.append(time.perf_counter() - began)
    return [float(np.median(own)) for own in times]


def duration(value):
    unit, factor = ("µs", 1e6) if value < 1e-3 else ("ms", 1e3) if value < 1 else ("s", 1)
    return f"{value * factor:.3g} {unit}"


def faster(what, ours, theirs, peer, target):
    text = f"{what}: {duration(ours)}; {peer} {duration(theirs)}; {theirs / ours:.1f}× (target {target}×)"
    return text, bool(theirs / ours >= target)


def example2(events, seed=8):
    """Example 2 with this many simulated events inside its bins."""
    return bf.examples.example2(n_simulated=round(events / 0.771), seed=seed)


def sorted_events(example):
    """What a skilled user works out once: bin numbers in order, true values, and the weight's constant factor."""
    edges = np.linspace(*example.range, example.bins + 1)
    index = np.searchsorted(edges, example.simulation["x"], side="right") - 1
    inside = np.flatnonzero((index >= 0) & (index < example.bins))
    order = inside[np.argsort(index[inside].astype(np.uint8), kind="stable")]
    x = example.simulation["x_true"][order]
    factor = 1 / (3.6 / ((x - 9) ** 2 + 2.25) + 4 / ((x - 13) ** 2 + 4))
    return index[order], x, factor, np.histogram(example.data["x"], edges)[0]


def weights(a, x, factor):
    return (a[0] / ((x - a[1]) ** 2 + 1) + 1 / ((x - a[2]) ** 2 + 1)) * factor
