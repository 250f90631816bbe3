"""What the user describes, checked and put together; the analysis file."""

from bayesfit.model.analysis_file import load
from bayesfit.model.built import BuiltModel
from bayesfit.model.description import Channel, Parameter, Simulation, Template
from bayesfit.model.model import Model, built_of, derived_of, input_files, reading_notes

__all__ = [
    "BuiltModel",
    "Channel",
    "Model",
    "Parameter",
    "Simulation",
    "Template",
    "built_of",
    "derived_of",
    "input_files",
    "load",
    "reading_notes",
]
