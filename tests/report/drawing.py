"""Reading numbers back from a plot."""

from itertools import pairwise

import numpy as np
import xarray as xr


def drawn(ax, name):
    (artist,) = [item for item in ax.get_children() if item.get_gid() == name]
    return artist


def outline(ax, name, edges):
    """The lower and the upper side of a filled area, in each bin."""
    corners = np.concatenate([path.vertices for path in drawn(ax, name).get_paths()])
    level = [(a[0] + b[0], a[1]) for a, b in pairwise(corners) if a[0] != b[0]]
    sides = [[y for x, y in level if np.isclose(x, total)] for total in edges[1:] + edges[:-1]]
    return np.array([[min(own), max(own)] for own in sides]).T


def trace_of(**draws):
    """A trace with two chains of these draws."""
    variables = {name: (("chain", "draw"), np.reshape(x, (2, -1))) for name, x in draws.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


def legend(ax):
    box = ax.get_legend()
    return [box.get_title().get_text(), *(text.get_text() for text in box.get_texts())]
