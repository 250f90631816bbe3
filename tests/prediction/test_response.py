import pickle
import tracemalloc
from pathlib import Path

import hist
import numpy as np
import pytest
from scipy import integrate, sparse, special, stats

import bayesfit as bf
from bayesfit.model import built_of, reading_notes
from tests.likelihood.oracle import check_derivatives, shift, spline

CRAB = Path(__file__).parents[3] / "shared/data/crab/arrays.npz"
LINE = "50 + 1000 * exp(-((E - centre) / width)**2 / 2) / (width * sqrt(2 * pi))"


def smearing(rows, columns):
    distance = np.linspace(0, 1, rows)[:, None] - np.linspace(0, 1, columns)
    return 0.3 * np.exp(-((distance / 0.2) ** 2))


def model_of(matrix, edges, density, parameters, data=None, bins=None, **options):
    count = matrix.shape[1] if bins is None else len(bins) - 1
    channel = bf.Channel(
        data=bf.Binned(np.full(count, 100) if data is None else data),
        bins={"x": np.arange(count + 1) if bins is None else bins},
        samples={"source": bf.Response(matrix, true={"E": edges}, density=density, **options)},
    )
    return bf.Model({"main": channel}, parameters=parameters, statistic="poisson")


def predicted(model, **values):
    built = built_of(model)
    return built.channels["main"].prediction(built.vector(values, complete=False))


def line_integrals(edges, centre, width):
    return 50 * np.diff(edges) + 1000 * np.diff(stats.norm.cdf(edges, centre, width))


@pytest.mark.parametrize("edges", [np.geomspace(1e-3, 1e9, 5), np.linspace(0.01, 100, 5)])
def test_steep_power_laws_over_wide_bins(edges):
    model = model_of(np.eye(4), edges, "E**-index", {"index": bf.Parameter(2, bounds=(0, 8))})
    for index in (0.5, 2.7, 8):
        sumw, sumw2 = predicted(model, index=index)
        assert sumw == pytest.approx(np.diff(edges ** (1 - index)) / (1 - index), rel=1e-7, abs=0)
        assert not sumw2.any()


@pytest.mark.parametrize(("width", "bounds"), [(0.003, None), (1e-6, (4.299, 4.301))])
def test_a_narrow_line_is_integrated_wherever_it_may_go(width, bounds):
    edges = np.linspace(0, 10, 6)
    parameters = {
        "centre": bf.Parameter(4.3, bounds=bounds or (-np.inf, np.inf)),
        "width": bf.Parameter(width, fixed=True),
    }
    model = model_of(np.eye(5), edges, LINE, parameters)
    for centre in np.linspace(*(bounds or (0, 10)), 37):
        assert predicted(model, centre=centre)[0] == pytest.approx(line_integrals(edges, centre, width), 1e-6)
        assert not built_of(model).compression_faults([np.array([centre, width])])


@pytest.mark.parametrize("traced", [True, False])
def test_a_line_between_the_nodes_is_a_fault(traced):
    def untraced(E, centre, width):
        return 50 + 1000 * stats.norm.pdf(E, centre, width)

    parameters = {"centre": bf.Parameter(4.3, bounds=(0, 10)), "width": bf.Parameter(0.5, fixed=True)}
    model = model_of(np.eye(5), np.linspace(0, 10, 6), LINE if traced else untraced, parameters)
    built = built_of(model)
    assert not built.compression_faults([np.array([7.1, 0.5])])
    (fault,) = built.compression_faults([np.array([7.1, 0.5]), np.array([7.1, 1e-8 if traced else 1e-4])])
    assert "true bin 3 (E in [6, 8))" in fault


@pytest.mark.parametrize(
    ("density", "function"),
    [
        ("a / sqrt(E)", lambda E: 2 / np.sqrt(E)),
        ("a * (1 + (E > 1.0007))", lambda E: 2 * (1 + (E > 1.0007))),
        ("where(E < a, E / a, (E / a)**-3)", lambda E: min(E / 2, (E / 2) ** -3)),
    ],
)
def test_poles_steps_and_kinks(density, function):
    edges = [0, 1, 3, 4]
    model = model_of(np.eye(3), edges, density, {"a": bf.Parameter(1.5, bounds=(1, 3))})
    pieces = [
        integrate.quad(function, *ends)[0] for ends in [(0, 1), (1, 1.0007), (1.0007, 2), (2, 3), (3, 4)]
    ]
    assert predicted(model, a=2)[0] == pytest.approx([pieces[0], sum(pieces[1:4]), pieces[4]], 1e-6)


@pytest.mark.parametrize(("traced", "kind"), [(True, np.array), (False, sparse.coo_array)])
def test_vectors_and_variations_against_quad(traced, kind):
    edges, matrix = np.array([0, 0.5, 1, 2, 3]), smearing(4, 6)
    matrix[1], matrix[2, 3] = 0, 0

    def untraced(E, flux, index):
        return 500 * flux[E.astype(int)] * special.gamma(1 + index) * (1 + E) ** -index

    systematics = {
        "area": bf.Variation("1 + 0.1 * E", "1 - 0.05 * E"),
        "tilt": bf.Variation(at={-1: "0.9", 1: "1 + 0.1 * (E > 1.3)", 2: "1.3"}),
        "time": bf.Variation(1.1),
    }
    parameters = {"flux": bf.Parameter([1, 1, 1]), "index": bf.Parameter(1, bounds=(0, 3))}
    density = "500 * flux[floor(E)] * (1 + E)**-index" if traced else untraced
    model = model_of(kind(matrix), edges, density, parameters, systematics=systematics)
    values = {"flux": [1.2, 0.8, 1.5], "index": 1.4, "area": -0.6, "tilt": 1.3, "time": 2}

    def function(E):
        varied = (1 + shift(-0.6, 0.1 * E, -0.05 * E)) * 1.1**2
        varied *= spline(1.3, {-1: 0.9, 0: 1, 1: 1 + 0.1 * (E > 1.3), 2: 1.3})
        return (
            untraced(np.array(E), np.array(values["flux"]), 1.4)
            * varied
            / (special.gamma(2.4) if traced else 1)
        )

    integrals = [integrate.quad(function, *edges[i : i + 2], points=[1.3])[0] for i in range(4)]
    assert predicted(pickle.loads(pickle.dumps(model)), **values)[0] == pytest.approx(
        integrals @ matrix, 1e-7
    )
    check_derivatives(model, values)


@pytest.mark.parametrize("start", [0, 0.9])
def test_a_strong_pole_at_zero(start):
    edges = np.array([0.0, 1, 4])
    model = model_of(np.eye(2), edges, "E**-g", {"g": bf.Parameter(start, bounds=(-1, 2))})
    assert predicted(model, g=0.9)[0] == pytest.approx(np.diff(edges**0.1) / 0.1, 1e-7)
    assert built_of(model).compression_faults([np.array([0.999])])


def test_a_huge_sparse_matrix_stays_sparse():
    size = 20_000
    matrix = sparse.diags_array([0.2, 0.5, 0.3], offsets=[-1, 0, 1], shape=(size, size))
    model_of(np.eye(2), [0, 1, 2], "a", {"a": bf.Parameter(100)})
    tracemalloc.start()
    try:
        model = model_of(matrix, np.arange(size + 1), "a", {"a": bf.Parameter(100)})
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert predicted(model, a=3)[0] == pytest.approx(3 * matrix.sum(axis=0))


def histogram_of(x, y):
    histogram = hist.Hist(hist.axis.Variable(x), hist.axis.Variable(y))
    histogram[...] = smearing(len(x) - 1, len(y) - 1)
    return histogram


@pytest.mark.parametrize(
    ("matrix", "bins", "density", "message"),
    [
        (smearing(3, 2), [0, 1, 2, 3], "a", "is 3 × 2, but must be 2 × 3.*transposed"),
        (smearing(2, 4), [0, 1, 2, 3], "a", "is 2 × 4, but must be 2 × 3: a row for each true bin"),
        (histogram_of([5, 6, 7], [0, 1, 3]), [5, 6, 7], "a", "x axis.*edge 5 where 'E' has 0.*transposed"),
        (histogram_of([0, 1, 3], [5, 6.1, 7]), [5, 6, 7], "a", "y axis.*edge 6.1 where 'x' has 6. Give"),
        (np.zeros((2, 2)), [5, 6, 7], "a", "nothing but zeros"),
        (smearing(2, 2), [5, 6, 7], "a / E", "cannot be integrated accurately over true bin 0"),
        (smearing(2, 2), [5, 6, 7], "a * sqrt(2 - E)", "NaN or infinite in true bin 1"),
        (smearing(2, 2), [5, 6, 7], "a * x", "In density: The name 'x' is not"),
    ],
)
def test_refusals_name_the_sample_and_the_cause(matrix, bins, density, message):
    with pytest.raises(bf.InputError, match=f"In sample 'source' of channel 'main'.*{message}"):
        model_of(matrix, [0, 1, 3], density, {"a": bf.Parameter(100)}, bins=bins)


@pytest.mark.parametrize("true", [[0, 1], {}, {"E": [0, 1], "z": [0, 1]}, {"E": [1, np.inf]}, {"E": [2, 1]}])
def test_true_is_one_variable_with_finite_edges(true):
    with pytest.raises(bf.InputError, match="true"):
        bf.Response([[1]], true=true, density="1")


def test_a_square_matrix_normalised_by_column_gets_a_note():
    matrix, parameters = np.array([[0.9, 0.1], [0.3, 0.7]]), {"a": bf.Parameter(100)}
    assert not reading_notes(model_of(matrix, [0, 1, 3], "a", parameters))
    assert "may be transposed" in reading_notes(model_of(matrix.T, [0, 1, 3], "a", parameters))[0]


def test_a_sample_with_a_matrix_in_the_analysis_file(tmp_path):
    np.savetxt(tmp_path / "response.txt", [[0.8, 0.1, 0], [0.2, 0.6, 0.1]])
    (tmp_path / "analysis.toml").write_text("""
        statistic = "poisson"
        parameters.norm = { start = 100 }
        [channels.main]
        data = { values = [90, 75, 10] }
        bins.x = [0, 1, 2, inf]
        [channels.main.samples.source]
        matrix = "response.txt"
        true.E = { bins = 2, range = [0, 2] }
        density = "norm"
        systematics.area = { up = "1 + 0.1 * E" }
    """)
    model = bf.load(tmp_path / "analysis.toml")
    assert predicted(model, area=1)[0] == pytest.approx([107, 79.5, 11.5])
    assert "response of 2 true bins" in str(model)


@pytest.mark.skipif(not CRAB.exists(), reason="needs the Crab spectra in ../shared/data/crab")
def test_the_crab_nebula():
    arrays, channels = np.load(CRAB), {}
    for name in dict.fromkeys(key.rpartition("/")[0] for key in arrays.files):
        reco, true, response, on, off, alpha, good = (
            arrays[f"{name}/{key}"] for key in ("reco", "true", "response", "on", "off", "alpha", "good")
        )
        flux = "amplitude * 1e-11 * E**(-alpha - beta * log10(E))"
        channels[name] = bf.Channel(
            data=bf.Binned(on),
            bins={"energy": reco},
            exclude=~((good > 0) & (reco[:-1] >= 0.03) & (reco[1:] <= 30)),
            samples={
                "crab": bf.Response(response, true={"E": true}, density=flux),
                "background": bf.Template(bf.Binned(alpha * off, alpha**2 * off)),
            },
        )
    starts = {"amplitude": 3.0, "alpha": 2.3, "beta": 0.1}
    model = bf.Model(
        channels, parameters={name: bf.Parameter(x) for name, x in starts.items()}, statistic="poisson"
    )
    assert model.cost({"amplitude": 3.8, "alpha": 2.5, "beta": 0.24}) == pytest.approx(464.6017, abs=1e-4)
    best = bf.fit(model)
    assert best.valid
    assert best.statistic == pytest.approx(463.2006, abs=1e-4)
    # The independent minimum is ours within 0.01σ, and no lower.
    independent = {"amplitude": 3.8490, "alpha": 2.5029, "beta": 0.2341}
    assert 0 <= model.cost(independent) - best.statistic < 0.01**2
    errors = [(best.intervals[name].upper - best.intervals[name].lower) / 2 for name in starts]
    assert errors == pytest.approx([0.1142, 0.0253, 0.0244], rel=0.005)
