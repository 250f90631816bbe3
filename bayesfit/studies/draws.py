"""The draws that stand beside a frequentist result."""

from typing import Any

from bayesfit.model import BuiltModel
from bayesfit.native import Floats


def draws_by_name(built: BuiltModel, trace: Any) -> dict[str, Floats]:
    """Each free parameter's draws of all chains. A trace of other parameters or other data is refused."""
    from bayesfit.bayesian.groups import require_trace_of
    from bayesfit.bayesian.traces import scalars_of

    require_trace_of(built, trace, "trace")
    scalars = scalars_of(trace)
    return {name: scalars[name].ravel() for name in built.free}
