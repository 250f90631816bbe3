"""Every speed and memory target, each against its peer in the same run: python -m tests.benchmarks [NAME...]"""

import argparse
import platform
import sys

from tests.benchmarks import kernels, limits, many_parameters, processes, sampler, whole, wide

BENCHMARKS = {
    "gradient": kernels.example2,
    "icecube": kernels.icecube,
    "scaling": kernels.scaling,
    "bins": kernels.bins,
    "factors": wide.factors,
    "splines": wide.splines,
    "fit": whole.fit,
    "many-events": many_parameters.events,
    "many-factors": many_parameters.template,
    "atlas": many_parameters.atlas,
    "limit": limits.cls_limit,
    "ranking": limits.ranking,
    "templates": whole.templates,
    "sampling": whole.sampling,
    "sampler": sampler.region_a,
    "start": processes.second_fit,
    "first": processes.first_fit,
    "memory": processes.memory,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; by default all"
    )
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {min(unknown)!r}")
    print(f"Python {platform.python_version()} on {platform.machine()}")
    missed = 0
    for name in names:
        for text, met in BENCHMARKS[name]():
            print(f"{'' if met is None else 'met' if met else 'MISSED':7}{text}", flush=True)
            missed += met is False
    sys.exit(1 if missed else 0)
