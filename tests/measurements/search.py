"""The search: narrow peaks and frequencies, blind minima, and thin templates."""

import functools
import itertools

import numpy as np
from scipy import optimize, special

import bayesfit as bf
from tests.measurements.common import many, percent

WIDTH_ROWS = ((5000, 20_000, 10), (2000, 20_000, 20), (5000, 5000, 20))
THIN_ROWS = ((15, 1000, 100, 100), (200, 20_000, 1000, 100_000), (1000, 100_000, 10_000, 10_000))


def exact(values):
    return bf.Binned(np.array(values, dtype=float), np.zeros(len(values)))


def narrow_peak(rng, signal=100, start=10.0, amplitude="mu", bounds=(120, 1080)):
    """A peak of width 2 anywhere on 500 flat bins, and the lowest cost on a dense grid, without the library."""
    edges = np.linspace(100, 1100, 501)
    centres, background = (edges[1:] + edges[:-1]) / 2, np.full(500, 100.0)
    counts = rng.poisson(background) + np.histogram(rng.normal(rng.uniform(200, 1000), 2, signal), edges)[0]
    peak = bf.Template(
        exact(np.ones(500)),
        scale=f"{amplitude} * 0.39894 * exp(-0.5 * ((c - m) / 2)**2)",
        per_bin={"x": centres, "c": centres},
    )
    channel = bf.Channel(
        data=bf.Binned(counts), bins={"x": edges}, samples={"b": bf.Template(exact(background)), "s": peak}
    )
    parameters = {
        "mu": bf.Parameter(start, bounds=(0, 3 * signal + 100)),
        "m": bf.Parameter(500, bounds=bounds),
    }

    offsets, heights = np.arange(-10, 11), np.linspace(0, 3 * signal + 100, 200)[:, None, None]
    positions = np.arange(121, 1079, 0.5)
    near = np.searchsorted(centres, positions)[:, None] + offsets
    near = near.clip(0, 499)
    added = heights * 0.39894 * np.exp(-0.5 * ((centres[near] - positions[:, None]) / 2) ** 2)
    gain = 2 * (added - counts[near] * np.log1p(added / 100)).sum(axis=2)
    lowest = 2 * (background - counts + counts * np.log(counts / background)).sum() + gain.min()
    return bf.Model(channel, parameters=parameters, statistic="poisson"), lowest


class Lines:
    """Narrow lines of known heights on 120 flat bins, each anywhere in the range."""

    x = np.arange(120.0)

    def __init__(self, rng, heights):
        self.heights = np.array(heights, dtype=float)
        self.places = rng.permutation(np.arange(10, 115, 10))[: len(heights)] + rng.uniform(
            -2, 2, len(heights)
        )
        self.counts = rng.poisson(self._expected(self.places))

    def _expected(self, places):
        return 50 + self.heights @ np.exp(-0.5 * (self.x - np.asarray(places)[..., None]) ** 2)

    def cost(self, places):
        expected = self._expected(places)
        return 2 * np.sum(
            expected - self.counts + special.xlogy(self.counts, self.counts / expected), axis=-1
        )

    def minima(self):
        """One for each way of putting the lines on the data's peaks, without the library."""
        return [optimize.minimize(self.cost, start) for start in itertools.permutations(self.places)]

    def model(self, positions=None, **parameters):
        """By default each position is a parameter."""
        if positions is None:
            positions = [f"m{i}" for i in range(len(self.heights))]
            parameters = dict.fromkeys(positions, bf.Parameter(60, bounds=(0, 119)))
        terms = [f"{h} * exp(-0.5 * (c - ({m}))**2)" for h, m in zip(self.heights, positions, strict=True)]
        rows = {"x": self.x + 0.5, "c": self.x}
        sample = bf.Template(exact(np.ones(120)), scale=" + ".join(["50", *terms]), per_bin=rows)
        channel = bf.Channel(data=bf.Binned(self.counts), bins={"x": range(121)}, samples={"s": sample})
        return bf.Model(channel, parameters=parameters, statistic="poisson")


class WeakBump:
    """A bump or a dip of free yield a, position m and width s on 60 flat bins, where noise makes many minima."""

    x = np.arange(60) + 0.5

    def __init__(self, rng, background):
        self.background = background
        self.counts = rng.poisson(background + 4.5 * background**0.5 * self.shape(22, 1.2))

    def shape(self, m, s):
        m, s = np.asarray(m)[..., None], np.asarray(s)[..., None]
        return np.exp(-0.5 * ((self.x - m) / s) ** 2) / s / np.sqrt(2 * np.pi)

    @np.errstate(all="ignore")
    def cost(self, a, m, s):
        means = self.background + np.asarray(a)[..., None] * self.shape(m, s)
        terms = means - self.counts + special.xlogy(self.counts, self.counts / means)
        return np.where((means >= 0).all(axis=-1), 2 * terms.sum(axis=-1), np.inf)

    def grid(self):
        """Positions, widths, and the cost at the best yield for each, which is found by bisection."""
        m, s = np.meshgrid(np.linspace(2, 58, 281), np.geomspace(0.7, 4, 8))
        shape = self.shape(m, s)
        low, high = np.maximum(-self.background / shape.max(axis=-1), -200), np.full(m.shape, 200.0)
        for _ in range(30):
            a = (low + high) / 2
            falls = (shape * (1 - self.counts / (self.background + a[..., None] * shape))).sum(axis=-1) < 0
            low, high = np.where(falls, a, low), np.where(falls, high, a)
        return m, s, self.cost(a, m, s)

    def model(self):
        scale = f"{self.background} + a * exp(-0.5 * ((c - m) / s)**2) / s / sqrt(2 * pi)"
        sample = bf.Template(exact(np.ones(60)), scale=scale, per_bin={"x": self.x, "c": self.x})
        channel = bf.Channel(data=bf.Binned(self.counts), bins={"x": range(61)}, samples={"s": sample})
        ranges = {"a": (5, (-200, 200)), "m": (30, (2, 58)), "s": (2, (0.7, 4))}
        parameters = {name: bf.Parameter(start, bounds=bounds) for name, (start, bounds) in ranges.items()}
        return bf.Model(channel, parameters=parameters, statistic="poisson", derived={"edge": "m + 2 * s"})

    def missed(self):
        """The quantities whose 95% segments lack a grid point below the threshold, and the fit."""
        best, (m, s, costs) = bf.fit(self.model(), cl=0.95), self.grid()
        inside, missed = costs < min(best.cost, costs.min()) + 3.83, []
        for name, values in {"m": m, "s": s, "edge": m + 2 * s}.items():
            lower, upper = np.transpose(
                best.intervals[name].segments if name in best.intervals else [(0, 0)]
            )[:, :, None]
            if not ((values[inside] > lower - 1e-3) & (values[inside] < upper + 1e-3)).any(axis=0).all():
                missed.append(name)
        return missed, best


def periodic(periods, events, tilt):
    """A phase over many periods, which a slow change of the yield tells apart; and the lowest cost in each."""
    x = (np.arange(8) + 0.5) * np.pi / 4
    counts, p = np.round(events * (1 - 0.5 * np.cos(x))), np.arange(periods * 2000)[:, None] / 2000
    scale = f"(1 + 0.5 * cos(c + 2 * pi * p)) * (1 + {tilt} * (p / {periods} - 0.8))"
    sample = bf.Template(exact(np.full(8, events)), per_bin={"x": np.arange(8) + 0.5, "c": x}, scale=scale)
    channel = bf.Channel(data=bf.Binned(counts), bins={"x": range(9)}, samples={"s": sample})
    model = bf.Model(channel, parameters={"p": bf.Parameter(0.4, bounds=(0, periods))}, statistic="poisson")
    means = events * (1 + 0.5 * np.cos(x + 2 * np.pi * p)) * (1 + tilt * (p / periods - 0.8))
    costs = 2 * (means - counts + counts * np.log(counts / means)).sum(axis=1)
    return model, costs.reshape(periods, -1).min(axis=1)


def oscillation(rng, depth, highest=1.0, simulated=20_000, **options):
    """Disappearance with a frequency of 0.0025, searched over decades."""

    def events(count):
        true = rng.uniform(100, 1500, count)
        return true, true * (1 + 0.05 * rng.normal(size=count))

    (simulated_true, simulated_x), (true, x) = events(simulated), events(5000)
    x = x[rng.random(5000) < 1 - depth * np.sin(1.267 * 2.5e-3 * true) ** 2]
    signal = bf.Simulation(
        {"x": simulated_x, "LE": simulated_true}, weight="1 - s2 * sin(1.267 * dm2 * LE)**2"
    )
    channel = bf.Channel(data={"x": x}, bins={"x": np.linspace(150, 1400, 21)}, samples={"s": signal})
    parameters = {"dm2": bf.Parameter(0.1, bounds=(1e-4, highest)), "s2": bf.Parameter(0.5, bounds=(0, 1))}
    return bf.Model(channel, parameters=parameters, **options)


def narrow_width(rng, measured=5000, simulated=20_000, bins=10, **options):
    """A width of 0.5 under a resolution of 1, from a simulation whose width is 1."""
    true = rng.normal(0, 1, simulated)
    events = {"x": true + rng.normal(0, 1, simulated), "xt": true}
    data = rng.normal(0, 0.5, measured) + rng.normal(0, 1, measured)
    signal = bf.Simulation(events, weight="exp(-0.5 * (xt / sg)**2 + 0.5 * xt**2)")
    channel = bf.Channel(data={"x": data}, bins={"x": np.linspace(-2, 2, bins + 1)}, samples={"s": signal})
    return bf.Model(channel, parameters={"sg": bf.Parameter(0.5, bounds=(0.02, 2))}, **options)


def cancelling(rng=None, **options):
    """An excess of 1 signal, whose yield may be so negative that it cancels the background in the last bin."""
    signal, background = np.array([0.1, 0.5, 3, 15]), np.array([400, 200, 80, 20.0])
    data = [367, 214, 69, 35]
    if rng is not None:
        data = rng.poisson(signal + background)
        signal, background = rng.poisson(100 * signal) / 100, rng.poisson(5 * background) / 5
    samples = {
        "s": bf.Template(bf.Binned(signal, signal / 100), scale="mu"),
        "b": bf.Template(bf.Binned(background, background / 5)),
    }
    channel = bf.Channel(data=bf.Binned(data), bins={"x": range(5)}, samples=samples)
    parameters = {"mu": bf.Parameter(1, bounds=(-10, 10))}
    return bf.Model(channel, parameters=parameters, statistic="poisson", **options)


def thin_templates(rng, bins, measured, signal, background, **options):
    """A fifth of the events in a broad peak, over a flat background. Both yields are 1 in truth."""
    edges = np.linspace(0, 1, bins + 1)

    def filled(peak, flat):
        x = np.concatenate([rng.beta(4, 4, rng.poisson(peak)), rng.random(rng.poisson(flat))])
        return np.histogram(x, edges)[0].astype(float)

    shapes, data = (filled(signal, 0), filled(0, background)), filled(0.2 * measured, 0.8 * measured)
    samples = {
        "s": bf.Template(bf.Binned(shapes[0]), scale=f"mu * {0.2 * measured / signal}"),
        "b": bf.Template(bf.Binned(shapes[1]), scale=f"k * {0.8 * measured / background}"),
    }
    channel = bf.Channel(data=bf.Binned(data), bins={"x": edges}, samples=samples)
    parameters = {name: bf.Parameter(1, bounds=(0, 10)) for name in ("mu", "k")}
    return bf.Model(channel, parameters=parameters, statistic="poisson", **options)


def _peak_row(rng):
    model, lowest = narrow_peak(rng)
    best = bf.fit(model, intervals=False)
    return {"found": bool(best.cost <= lowest + 0.01), "noted": False}


def _lines_row(rng):
    lines = Lines(rng, [150, 110, 70])
    best = bf.fit(lines.model(), intervals=False)
    return {"found": bool(best.cost <= min(point.fun for point in lines.minima()) + 0.01), "noted": False}


def _oscillation_row(depth, rng):
    model = oscillation(rng, depth)
    best = bf.fit(model, intervals=False)
    grid = [(a, b) for a in np.geomspace(1e-4, 1, 400) for b in np.linspace(0, 1, 21)]
    grid += [(a, b) for a in np.linspace(2e-3, 3e-3, 40) for b in np.linspace(depth - 0.1, depth + 0.1, 40)]
    lowest = min(model.cost({"dm2": a, "s2": b}) for a, b in grid)
    return {
        "found": bool(best.cost <= lowest + 0.01),
        "noted": any("not resolve" in note for note in best.notes),
    }


def _bump_row(background, rng):
    missed, best = WeakBump(rng, background).missed()
    noted = not best.valid or any("may be missing" in note or "was not found" in note for note in best.notes)
    return {"whole": not missed, "noted": noted}


def report_segments(checkpoint):
    for background in (30.0, 1.2):
        rows = many(
            name := f"weak bump on {background}", functools.partial(_bump_row, background), 100, checkpoint
        )
        silent = ~rows["whole"] & ~rows["noted"]
        print(
            f"{name}: {rows['whole'].sum()} of 100 whole; {rows['noted'].sum()} noted; {silent.sum()} silently not"
        )


def report_scans(checkpoint):
    cases = {"narrow peak": _peak_row, "three lines": _lines_row}
    cases |= {
        f"oscillation of depth {depth}": functools.partial(_oscillation_row, depth) for depth in (0.25, 0.9)
    }
    for name, row in cases.items():
        rows = many(name, row, 50, checkpoint)
        print(
            f"{name}: {rows['found'].sum()} of 50 at or below the grid; {rows['noted'].sum()} with a range unresolved"
        )


def _both_fits(make, name, truth, cl, rng):
    """The same toy, fitted without and with the marginal term."""
    row, seed = {}, rng.integers(2**62)
    for prefix, marginal in (("", False), ("marginal_", True)):
        try:
            best = bf.fit(make(np.random.default_rng(seed), marginal=marginal), cl=cl, intervals=[name])
        except bf.InputError:  # data in a bin without simulation
            return {"built": False}
        segments = best.intervals[name].segments if name in best.intervals else ()
        own = {
            "valid": best.valid,
            "value": best.values[name],
            "covered": any(lower <= truth <= upper for lower, upper in segments),
            "artefact": any("set aside" in note for note in best.notes),
            "thin": any("simulation is thin" in note for note in best.notes),
        }
        row |= {prefix + key: value for key, value in own.items()}
    return {"built": True, **row}


def _summary(rows, truth):
    rows, texts = rows[rows["built"]], []
    for prefix in ("", "marginal_"):
        good = rows[rows[prefix + "valid"].astype(bool)]
        values = good[prefix + "value"]
        texts.append(
            f"{prefix or 'default_'}: {len(good)} of {len(rows)} valid, spread {values.std():.3f}, bias "
            f"{(values.mean() - truth) / values.std():+.2f}σ, coverage {percent(good[prefix + 'covered'])}, "
            f"{good[prefix + 'artefact'].sum()} artefacts set aside, {good[prefix + 'thin'].sum()} called thin"
        )
    return "\n  ".join(["", *texts])


def report_blind(checkpoint):
    rows = many("cancelling", functools.partial(_both_fits, cancelling, "mu", 1.0, 0.6827), 400, checkpoint)
    print("cancelling weights", _summary(rows, 1.0))
    for measured, simulated, bins in WIDTH_ROWS:
        make = functools.partial(narrow_width, measured=measured, simulated=simulated, bins=bins)
        name = f"width: {measured} measured, {simulated} simulated, {bins} bins"
        print(
            name,
            _summary(
                many(name, functools.partial(_both_fits, make, "sg", 0.5, 0.6827), 400, checkpoint), 0.5
            ),
        )


def report_thin(checkpoint):
    for bins, measured, signal, background in THIN_ROWS:
        make = functools.partial(
            thin_templates, bins=bins, measured=measured, signal=signal, background=background
        )
        for cl in (0.6827, 0.95, 0.99):
            name = (
                f"templates: {bins} bins, {measured} measured, {signal} and {background} simulated, at {cl}"
            )
            rows = many(name, functools.partial(_both_fits, make, "mu", 1.0, cl), 200, checkpoint)
            print(name, _summary(rows, 1.0))
