"""Draws the README's picture from the demo's example: python docs/overview.py"""

from pathlib import Path

import matplotlib.pyplot as plt

import bayesfit as bf

if __name__ == "__main__":
    model = bf.examples.example2(seed=8).model()
    best, trace = bf.fit(model), bf.sample(model, draws=4000, seed=1)
    _, axes = plt.subplot_mosaic(
        [["data", "regions", "intervals"], ["residuals", "regions", "intervals"]],
        height_ratios=(3, 1),
        figsize=(13, 4.1),
        layout="constrained",
    )
    bf.plot.data_and_fit(model, best, axes=[axes["data"], axes["residuals"]])
    bf.plot.contours(bf.scan(model, ["a1", "a2"]), trace, axes["regions"])
    bf.plot.intervals(best, trace, ax=axes["intervals"])
    plt.savefig(Path(__file__).with_suffix(".png"), dpi=120)
