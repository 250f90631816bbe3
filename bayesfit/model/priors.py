"""A prior as text: its syntax, which is parsed and never run, and how it is shown."""

import ast
import math
from dataclasses import dataclass
from typing import Any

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


def _distribution_text(dist: Any) -> str:
    """A PyMC distribution's name, with those of its arguments that are plain numbers."""
    op = dist.owner.op
    name = getattr(op, "_print_name", [type(op).__name__])[0]
    try:
        arguments = op.dist_params(dist.owner) if hasattr(op, "dist_params") else ()
    except (TypeError, ValueError):  # a truncated distribution or a mixture does not say which they are
        return f"{name}(…)"
    shown = []
    for item in arguments:
        values = getattr(item, "data", None)
        shown.append(f"{values.item():g}" if getattr(values, "size", 0) == 1 else "…")  # type: ignore[union-attr]
    return f"{name}({', '.join(shown)})"


def prior_text(parameter: Any, constrained: bool = False) -> str:
    """A parameter's prior in words. `constrained` says that a constraint other than its own acts on it."""
    prior, constrained = parameter.prior, constrained or bool(parameter.constraint)
    if parameter.fixed:
        return "fixed"
    if prior is None:
        return "the constraint" if constrained else "flat"
    text = prior if isinstance(prior, str) else _distribution_text(prior)
    return f"{text} × the constraint" if constrained else text
