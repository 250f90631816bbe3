"""The paper's two examples, as generators of events and models."""

from bayesfit.studies.examples import Example, example1, example2

__all__ = ["Example", "example1", "example2"]
