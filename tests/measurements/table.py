"""More runs for the cells of Table 1 that miss the paper's values, to tell noise from a real difference."""

import numpy as np

from bayesfit.studies.reproduction import FULL_RUNS, NUMBERS, _Run, summarised
from bayesfit.studies.workers import Study, Workers
from tests.measurements.common import SEED

CELLS = [(0.3, 5, 500, 500), (0.3, 5, 500, 50_000), (0.3, 5, 5000, 500), (0.3, 20, 5000, 5000)]
RUNS = 30_000


def report(checkpoint):
    with Workers(None) as workers:
        study = Study(workers, SEED, checkpoint, ("cells", CELLS))
        rows = study.run(_Run(CELLS), range(RUNS * len(CELLS)), "Cells")
    rng = np.random.default_rng(SEED)
    for i, cell in enumerate(CELLS):
        runs = np.array([[row["a"], row["p"]] for row in rows[i :: len(CELLS)] if "a" in row])
        scatter = np.std([summarised(*rng.choice(runs, FULL_RUNS).T) for _ in range(500)], axis=0)
        print(cell)
        for name, value, error in zip(NUMBERS, summarised(*runs.T), scatter, strict=True):
            own = error * (FULL_RUNS / RUNS) ** 0.5
            print(f"  {name}: {value:.3f} ± {own:.3f}; {FULL_RUNS:,} runs scatter by {error:.3f}")
