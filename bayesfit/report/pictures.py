"""Whole figures as files, drawn without pyplot or a display."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib.style
from matplotlib.figure import Figure

from bayesfit.display import probability
from bayesfit.errors import InputError
from bayesfit.files import PathLike, written_whole
from bayesfit.frequentist import FitResult, HomogeneityResult
from bayesfit.frequentist.scanning import Scan
from bayesfit.model import Channel, Model, Template
from bayesfit.report import histograms, regions, review, toys
from bayesfit.report.arguments import require

if TYPE_CHECKING:
    import pandas as pd

    from bayesfit.studies.calibration_result import Calibration
    from bayesfit.studies.cls_result import UpperLimit
    from bayesfit.studies.reproduction import ExampleFit

# Without dates, the same figure gives the same bytes.
_METADATA: dict[str, dict[str, Any]] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
_LOOK = {"svg.hashsalt": "bayesfit", "pdf.fonttype": 42, "hatch.linewidth": 0.6, "axes.linewidth": 0.7}
_MOST_CALIBRATED = 12


@contextmanager
def figure(size: tuple[float, float]) -> Iterator[Figure]:
    """A figure that no matplotlibrc affects. Draw and render it inside the block."""
    with matplotlib.style.context(["default", _LOOK]):
        yield Figure(figsize=size, layout="constrained")


def rendered(drawn: Figure, kind: str, dpi: float = 160) -> bytes:
    buffer = io.BytesIO()
    drawn.savefig(buffer, format=kind, dpi=dpi, metadata=_METADATA[kind])
    return buffer.getvalue()


@contextmanager
def _written(path: PathLike, size: tuple[float, float], dpi: float = 160) -> Iterator[Figure]:
    kind = Path(path).suffix.lower()[1:]
    if kind not in _METADATA:
        raise InputError(f"The picture {path} must end in .png, .pdf or .svg.")
    with figure(size) as drawn:
        yield drawn
        content = rendered(drawn, kind, dpi)
    with written_whole(path) as scratch:
        scratch.write_bytes(content)


def write_scan(path: PathLike, scan: Scan, trace: Any = None) -> None:
    """A profile or confidence contours, over the posterior if there is a trace."""
    require(scan, Scan, "scan")
    with _written(path, (6, 4.2 if len(scan.axes) == 1 else 5)) as drawn:
        (regions.profile if len(scan.axes) == 1 else regions.contours)(scan, trace, drawn.subplots())


def write_limit(path: PathLike, limit: "UpperLimit") -> None:
    with _written(path, (6, 4.4)) as drawn:
        review.cls(limit, ax=drawn.subplots())


def write_impacts(path: PathLike, ranking: "pd.DataFrame", parts: "pd.DataFrame") -> None:
    """The ranking beside the breakdown, or that alone if there is nothing to rank."""
    parts.attrs.setdefault("labels", ranking.attrs["labels"])
    width, height = review.ranking_size(max(len(ranking), min(len(parts), 16)))
    with _written(path, (1.85 * width if len(ranking) else width, height)) as drawn:
        if len(ranking):
            left, right = drawn.subfigures(1, 2, squeeze=False, width_ratios=(1.2, 1))[0]
            review.impacts(ranking, ax=left.subplots())
            review.breakdown(parts, ax=right.subplots())
        else:
            review.breakdown(parts, ax=drawn.subplots())


def write_calibration(path: PathLike, calibration: "Calibration") -> None:
    """For each parameter the coverage, the pulls and any ranks; then the toys' p-values."""
    toys.require_toys(calibration)
    order = [name for name in calibration.table.index if name in calibration.names]
    names, tested = order[:_MOST_CALIBRATED], not math.isnan(calibration.size)
    each = 2 + calibration.sampled
    count = each * len(names) + tested
    if not count:
        raise InputError("These toys have neither intervals nor p-values, so there is nothing to draw.")
    columns = count if count <= 3 else 2 if count == 4 else each if len(names) <= 4 else 2 * each
    rows = -(-count // columns)
    with _written(path, (4.8 * columns, 3.5 * rows), dpi=130) as drawn:
        axes = (drawn.add_subplot(rows, columns, number + 1) for number in range(count))
        for name in names:
            toys.coverage(calibration, name, ax=next(axes))
            toys.toy_pulls(calibration, name, next(axes))
            if calibration.sampled:
                toys.ranks(calibration, name, ax=next(axes))
        if tested:
            toys.p_values(calibration, next(axes))
        if len(names) < len(calibration.names):
            drawn.suptitle(f"The first {len(names)} of {len(calibration.names)} parameters")


def write_paper_figure(path: PathLike, example_fit: "ExampleFit") -> None:
    """The paper's Figure 1 or 2: the reconstructed histograms with the fit, and the true ones with their test.

    Each simulated histogram is scaled to its data's total, which the paper's misprinted factors aim at.
    """
    from bayesfit.studies.reproduction import ExampleFit

    require(example_fit, ExampleFit, "example_fit")
    found, best = example_fit, example_fit.fit
    samples = {"reweighted simulation": Template(found.true_simulation)}
    true = Model(
        Channel(data=found.true_data, bins={"true x": found.true_edges}, samples=samples), parameters={}
    )
    with _written(path, (10.4, 4.9)) as drawn:
        left, right = drawn.subplots(2, 2, sharex="col", height_ratios=(3, 1)).T
        histograms.data_and_fit(found.model, best, axes=left)
        histograms.data_and_fit(true, {}, axes=right)
        left[1].set_xlabel("reconstructed x")
        left[0].get_legend().set_title(f"(a) Reconstructed, fitted: {_test(best)}")
        right[0].get_legend().set_title(f"(b) True, tested: {_test(found.true_test)}")
        values = ",   ".join(_estimate(best, name) for name in best.values)
        drawn.suptitle(f"{found.example.title}:   {values}", fontsize="medium")


def _test(result: FitResult | HomogeneityResult) -> str:
    return rf"$\hat X^2$ = {result.statistic:.2f}, ndof {result.ndof}, p = {probability(result.p_value)}"


def _estimate(best: FitResult, name: str) -> str:
    if name not in best.intervals:
        return f"{name} = {best.values[name]:.3g}"
    value, minus, plus, *_ = best.intervals[name].cells(best.values[name])
    return f"{name} = ${value}^{{{plus}}}_{{{minus}}}$"
