"""The syntax of a prior given as text. It is parsed and never run."""

import ast
import math
from dataclasses import dataclass

from bayesfit.errors import InputError, suggest
from bayesfit.formulas.scope import Scope

_LONGEST = 1000

_NAMES = (
    "AsymmetricLaplace Beta Cauchy ChiSquared ExGaussian Exponential Flat Gamma Gumbel HalfCauchy HalfFlat "
    "HalfNormal HalfStudentT InverseGamma Kumaraswamy Laplace LogNormal Logistic LogitNormal Moyal Normal "
    "Pareto Rice SkewNormal StudentT Triangular TruncatedNormal Uniform VonMises Wald Weibull"
)
DISTRIBUTIONS = _NAMES.split()


@dataclass(frozen=True)
class PriorCall:
    """A PyMC distribution's name and numerical arguments."""

    name: str
    args: tuple[float, ...]
    options: dict[str, float]


def parse_prior(text: str) -> PriorCall:
    """Read text such as `LogNormal(0, sigma=1)`."""
    try:
        call = ast.parse(text.strip(), mode="eval").body if len(text) <= _LONGEST else None
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        call = None
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise InputError(
            f"Cannot read the prior {text[:80]!r}. Write a distribution's name and numbers, as in "
            "'LogNormal(0, 1)'."
        )
    if call.func.id not in DISTRIBUTIONS:
        raise InputError(
            f"There is no continuous distribution {call.func.id!r}. {suggest(call.func.id, DISTRIBUTIONS)}"
        )

    def number(node: ast.expr) -> float:
        source = ast.get_source_segment(text.strip(), node) or ""
        value = Scope((), {}).expression(source, f"the prior {text!r}, which takes only numbers").value
        if math.isnan(value):
            raise InputError(f"In the prior {text!r}, {source} is not a number.")
        return value

    options = {item.arg or "**": number(item.value) for item in call.keywords}
    if len(options) < len(call.keywords):
        raise InputError(f"The prior {text!r} gives an argument twice.")
    if unusable := options.keys() & {"**", "shape", "size", "dtype"}:
        raise InputError(f"The prior {text!r} is for one number, and takes no {min(unusable)!r}.")
    return PriorCall(call.func.id, tuple(map(number, call.args)), options)
