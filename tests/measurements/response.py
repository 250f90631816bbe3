"""The memory that a fit through a full response matrix takes. Run it alone, since it is the process's peak."""

import resource

import numpy as np

import bayesfit as bf

EDGES = np.geomspace(0.1, 100, 1001)


def report(_checkpoint):
    places = np.log(EDGES[:-1])
    matrix = np.exp(-0.5 * ((places[:, None] - places) / 0.3) ** 2) + 1e-4
    matrix /= matrix.sum(axis=1, keepdims=True)
    counts = np.random.default_rng(1).poisson(1e4 * np.diff(EDGES**-1.2) / -1.2 @ matrix)
    source = bf.Response(matrix, true={"E": EDGES}, density="norm * E**-index * exp(-cutoff * E)")
    model = bf.Model(
        bf.Channel(data=bf.Binned(counts), bins={"energy": EDGES}, samples={"source": source}),
        parameters={"norm": bf.Parameter(9000), "index": bf.Parameter(2), "cutoff": bf.Parameter(0)},
        statistic="poisson",
    )
    print(bf.fit(model))
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6:.0f} MB")
