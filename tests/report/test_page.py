"""The report, as a browser shows it."""

import base64
import hashlib
import json
import shutil

import pytest
from selenium import webdriver

import bayesfit as bf
from bayesfit.report.page import write_report

LABELS = ["<b>x</b>", "$a_{", "</pre><script>document.title = 1</script>"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    file = bf.examples.example2(seed=8).write(folder)
    text = file.read_text().replace("channels.main", 'channels."<i>$c_{$"')
    for name, label in zip(("a1", "a2", "a3"), LABELS, strict=True):
        text = text.replace(f"{name} = {{", f"{name} = {{ label = '{label}',")
    file.write_text(text.replace("samples.signal", "samples.'<img src=missing.png>'"))
    model = bf.load(file)
    best, trace = bf.fit(model), bf.sample(model, draws=500, tune=200, chains=2, seed=7, progressbar=False)
    write_report(folder / "report.html", model, best, trace, command="bayesfit run <analysis>")
    return folder, best, trace


@pytest.fixture(scope="module")
def page(run):
    binary, driver = (
        shutil.which("chromium") or shutil.which("chromium-browser"),
        shutil.which("chromedriver"),
    )
    if not (binary and driver):
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in ("headless=new", "no-sandbox", "disable-gpu", "disable-background-networking"):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        browser.get((run[0] / "report.html").as_uri())
        yield browser


def each(page, selector, what="textContent"):
    return page.execute_script(
        f"return [...document.querySelectorAll(arguments[0])].map(e => e.{what})", selector
    )


def test_it_asks_for_nothing_and_has_no_error(page, run):
    own = (run[0] / "report.html").as_uri()
    events = [json.loads(entry["message"])["message"] for entry in page.get_log("performance")]
    requests = [item["params"] for item in events if item["method"] == "Network.requestWillBeSent"]
    addresses = {item["request"]["url"] for item in requests if item["documentURL"] == own}
    assert {address for address in addresses if not address.startswith("data:")} == {own}
    assert page.get_log("browser") == []


def test_every_plot_is_drawn(page):
    widths = each(page, "img", "naturalWidth")
    assert len(widths) >= 12 and min(widths) > 0
    assert each(page, ".remark") == []


def test_labels_stay_text(page, run):
    assert each(page, "#intervals tbody th", "firstChild.textContent") == LABELS
    assert each(page, "b, i, script, img:not(figure img)") == []
    assert each(page, "#analysis") == [(run[0] / "analysis.toml").read_text()]
    # Matplotlib puts each text that it has drawn into a comment of the picture.
    pictures = b"".join(base64.b64decode(source.split(",")[1]) for source in each(page, "img", "src"))
    assert b"<!-- &lt;b&gt;x&lt;/b&gt; -->" in pictures and b"<!-- $a_{ -->" in pictures


def test_the_verdict_and_the_results_come_first_and_the_record_last(page, run):
    folder, best, trace = run
    sections = each(page, "section", "id")
    assert sections[:2] == ["verdict", "intervals"] and sections[-1] == "repeat"
    assert each(page, "#verdict > p", "className") == ["good"]
    assert float(each(page, "#p-value", "firstChild.textContent")[0]) == pytest.approx(
        best.p_value, abs=0.005
    )
    table = bf.compare_intervals(best, trace)
    for name, kind in (("Confidence", "minos"), ("Credible", "credible")):
        cells = each(page, f"td[data-name^={name}]", "firstChild.textContent")
        shown = [float(end) for cell in cells for end in cell.split(" to ")]
        assert shown == pytest.approx(table[[f"{kind}_lower", f"{kind}_upper"]].to_numpy().ravel(), abs=0.005)
    (record,) = each(page, "#repeat")
    assert "Seed 7" in record and "bayesfit run <analysis>" in record and bf.__version__ in record
    for name in ("analysis.toml", "data.csv", "simulation.parquet"):
        assert hashlib.sha256((folder / name).read_bytes()).hexdigest() in record


@pytest.mark.parametrize("width", [360, 1200])
def test_it_fits_the_screen(page, width):
    size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    assert width - 20 < each(page, "html", "scrollWidth")[0] <= width


def test_with_300_nuisance_parameters_the_first_screen_gives_the_answer(page, run, crowded, tmp_path):
    model, best = crowded
    trace = bf.sample(model, draws=500, tune=200, chains=2, cores=1, seed=1, progressbar=False)
    write_report(file := tmp_path / "crowded.html", model, best, trace)
    assert file.stat().st_size < 10e6
    page.get(file.as_uri())
    try:
        for width in (360, 1200):
            size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
            page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
            assert each(page, "html", "scrollWidth")[0] <= width
            assert each(page, "#intervals > .scroll tbody tr", "getBoundingClientRect().bottom") < [800]
        assert each(page, "#intervals > .scroll tbody th") == ["mu"]
        assert len(each(page, "details:not([open]) tbody tr")) == 300
        assert f"mu < {bf.upper_limit(model, 'mu').observed:.2f}" in each(page, "#limit")[0]
        captions = " ".join(each(page, "figcaption"))
        assert all(words in captions for words in ("ranked impacts", "CLs curve", "Sample background"))
        assert each(page, ".yields td:first-child") == ["signal", "background", "total", "data"]
        assert not [remark for remark in each(page, ".remark") if "Not drawn" in remark]
    finally:
        page.get((run[0] / "report.html").as_uri())
