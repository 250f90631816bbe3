"""What the user describes, checked and put together; the analysis file."""

from bayesfit.likelihood.channel import BuiltChannel
from bayesfit.model.analysis_file import load
from bayesfit.model.built import BuiltModel
from bayesfit.model.channel import Channel
from bayesfit.model.constraints import Constraint
from bayesfit.model.covariances import Covariance
from bayesfit.model.model import Model, built_of, derived_of, input_files, reading_notes
from bayesfit.model.parameter import Parameter
from bayesfit.model.samples import Response, Simulation, Template
from bayesfit.model.variation import Variation

__all__ = [
    "BuiltChannel",
    "BuiltModel",
    "Channel",
    "Constraint",
    "Covariance",
    "Model",
    "Parameter",
    "Response",
    "Simulation",
    "Template",
    "Variation",
    "built_of",
    "derived_of",
    "input_files",
    "load",
    "reading_notes",
]
