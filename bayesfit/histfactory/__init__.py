"""HistFactory's JSON workspaces, as models."""

from bayesfit.histfactory.conversion import from_histfactory
from bayesfit.histfactory.documents import is_workspace

__all__ = ["from_histfactory", "is_workspace"]
