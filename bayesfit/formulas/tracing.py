"""A Python function to an expression, by calling it on stand-ins that record what is done to them."""

import inspect
import numbers
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from bayesfit.errors import InputError
from bayesfit.formulas.expression import Expr, Opaque, apply, constant
from bayesfit.formulas.operations import IN_NUMPY, LOGICAL
from bayesfit.formulas.parsing import COMPOSITES, indexed

_UFUNCS: dict[str, Callable[..., Expr]] = {
    "positive": lambda x: x,
    "reciprocal": lambda x: 1 / x,
    "fabs": abs,
    "exp2": lambda x: apply("power", 2, x),
    "float_power": lambda x, y: apply("power", x, y),
    "deg2rad": COMPOSITES["radians"][1],
    "rad2deg": COMPOSITES["degrees"][1],
    **{name: build for name, (_, build) in COMPOSITES.items()},
}
_BITWISE = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}


class _Untraceable(BaseException):
    """Not an Exception, so that a function's own `except Exception` cannot hide it."""


class _Tracer(NDArrayOperatorsMixin):
    def __init__(self, expression: Expr) -> None:
        self.expression = expression

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> "_Tracer":
        name, args = ufunc.__name__, [_expression(item) for item in inputs]
        if method != "__call__" or options or not _is_standard(ufunc):
            raise _Untraceable
        if all(arg.op in LOGICAL for arg in args):
            # On arrays of booleans + is "or", but on comparisons of parameters it is a sum.
            if name == "add":
                raise _Untraceable
            name = {**_BITWISE, "multiply": "logical_and"}.get(name, name)
        if name in _UFUNCS:
            return _Tracer(_UFUNCS[name](*args))
        if name in IN_NUMPY:
            return _Tracer(apply(name, *args))
        raise _Untraceable

    def __array_function__(self, function: Any, _types: Any, args: Any, options: Any) -> "_Tracer":
        if not options and len(args) == 3 and function is np.where:
            return _Tracer(apply("where", *map(_expression, args)))
        if not options and len(args) == 3 and function is np.clip:
            return _Tracer(_UFUNCS["clip"](*map(_expression, args)))
        if not options and len(args) == 1 and function in (np.ones_like, np.zeros_like):
            return _Tracer(constant(function is np.ones_like))
        raise _Untraceable

    def _refuse(self, *_args: Any, **_options: Any) -> Any:
        raise _Untraceable

    __bool__ = __float__ = __int__ = __array__ = __len__ = __iter__ = _refuse


class _VectorTracer:
    """A vector parameter, which can be indexed by a number or by a column."""

    def __init__(self, name: str, size: int) -> None:
        self._name, self._size = name, size

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: Any) -> _Tracer:
        if isinstance(index, numbers.Integral):
            index = range(self._size)[int(index)]
        return _Tracer(indexed(self._name, _expression(index)))


def _is_standard(ufunc: Any) -> bool:
    """A user's own ufunc may be called `power` too."""
    homes = np, sys.modules.get("scipy.special")
    return any(getattr(home, ufunc.__name__, None) is ufunc for home in homes)


def _expression(item: Any) -> Expr:
    if isinstance(item, _Tracer):
        return item.expression
    if isinstance(item, numbers.Real | np.bool_) or (isinstance(item, np.ndarray) and item.ndim == 0):
        return constant(float(item))
    raise _Untraceable


def trace(
    function: Callable[..., Any], is_known: Callable[[str], bool], size_of: Callable[[str], int]
) -> Expr:
    """The function's expression, or an opaque call of it. Its arguments name what it needs.

    An argument with a default keeps it, unless the model knows the name. `size_of` gives the length of
    a vector parameter, and 0 for any other name.
    """
    try:
        signature = inspect.signature(function).parameters.values()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Cannot tell the arguments of {function!r}. Wrap it in a lambda that names them."
        ) from error
    if any(item.kind in (item.VAR_POSITIONAL, item.POSITIONAL_ONLY) for item in signature):
        raise InputError(
            f"The arguments of {function!r} need names: wrap it in a lambda, as in lambda x, a: ..."
        )
    names = tuple(
        item.name
        for item in signature
        if item.kind != item.VAR_KEYWORD and (item.default is item.empty or is_known(item.name))
    )
    args, tracers = [], dict[str, Any]()
    for name in names:
        if size := size_of(name):
            args.append(Expr("vector", tuple(indexed(name, constant(index)) for index in range(size))))
            tracers[name] = _VectorTracer(name, size)
        else:
            args.append(Expr("name", (), (name, "{}")))
            tracers[name] = _Tracer(args[-1])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _expression(function(**tracers))
    except (_Untraceable, Exception):
        return Expr("call", tuple(args), Opaque(function, names))
