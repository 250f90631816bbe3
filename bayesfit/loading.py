"""A model from a file of either kind."""

from concurrent.futures import Executor

from bayesfit.files import PathLike
from bayesfit.histfactory import from_histfactory, is_workspace
from bayesfit.model import Model, analysis_file


def load(path: PathLike, *, executor: Executor | None = None) -> Model:
    """The model that an analysis file or a HistFactory workspace describes.

    Parameters
    ----------
    path
        The TOML file, whose paths are relative to it, or the JSON workspace. For a workspace's patches and
        measurements, use `from_histfactory`.
    executor
        As for `Model`.

    Returns
    -------
    The `Model`, with all its inputs read.

    Raises
    ------
    InputError
        If the file or one that it names cannot be read, or describes no valid model.
    """
    return from_histfactory(path) if is_workspace(path) else analysis_file.load(path, executor=executor)
