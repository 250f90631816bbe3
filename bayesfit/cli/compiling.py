"""The first run: say that it compiles, and share the work with a second core."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from bayesfit.cli.output import say

COMPILING = "Compiling for this machine. That takes a while, and later runs reuse the code."

IN_EVERY_FIT = (
    "bayesfit.prediction.channel:_forward",
    "bayesfit.prediction.channel:_jacobian",
    "bayesfit.prediction.channel:_pullback",
    "bayesfit.likelihood.total:_evaluate",
    "bayesfit.optimize.descent:descend",
    "bayesfit.optimize.descent:values_at",
    "bayesfit.likelihood.expectation:_expect",
    "bayesfit.likelihood.marginal:_marginal",
)
"""In the order in which they are needed. They take about as long as a model's own folds and statistic."""


class _Compiling(logging.Handler):
    def __init__(self, stack: ExitStack) -> None:
        super().__init__()
        self._stack, self._said = stack, False

    def emit(self, record: logging.LogRecord) -> None:
        if not self._said:
            from bayesfit.native.ahead import compiling_ahead

            self._said = True
            say(COMPILING)
            self._stack.enter_context(compiling_ahead(IN_EVERY_FIT))


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say so, once, if the package's machine code is not in the cache."""
    logger = logging.getLogger("bayesfit.native")
    level, propagates = logger.level, logger.propagate
    with ExitStack() as stack:
        logger.addHandler(handler := _Compiling(stack))
        logger.setLevel(logging.INFO)
        logger.propagate = False
        try:
            yield
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)
            logger.propagate = propagates
