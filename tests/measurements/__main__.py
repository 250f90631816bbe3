"""The long studies behind the figures in the docs: python -m tests.measurements NAME..."""

import argparse
import time

from bayesfit import progress
from tests.measurements import (
    bounds,
    calibration,
    correlations,
    errors,
    fits,
    icecube,
    moving,
    posterior,
    response,
    search,
    statistics,
    table,
)

STUDIES = {
    "fits": fits.report,
    "nuts": fits.report_nuts,
    "generator": calibration.against_the_generator,
    "channels": calibration.ten_channels,
    "coverage": calibration.both_kinds_of_interval,
    "statistics": statistics.report,
    "thin": statistics.report_thin_bins,
    "bounds": bounds.report,
    "blind": search.report_blind,
    "thin-templates": search.report_thin,
    "scans": search.report_scans,
    "segments": search.report_segments,
    "correlations": correlations.report,
    "simulation": errors.report_simulation,
    "asimov": errors.report_asimov,
    "moving": moving.report,
    "response": response.report,
    **posterior.STUDIES,
    "icecube": icecube.report,
    "table": table.report,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=list(STUDIES))
    parser.add_argument("--checkpoint", help="a folder in which to save toys, and from which to go on")
    arguments = parser.parse_args()
    for name in arguments.names:
        began = time.perf_counter()
        with progress.showing():
            STUDIES[name](arguments.checkpoint)
        print(f"({name}: {time.perf_counter() - began:.0f} s)\n", flush=True)
