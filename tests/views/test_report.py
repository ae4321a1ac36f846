import json
import math
import re
import shutil

import pytest

from plantwire.blocks import Block, Input, InputError, Output, connect, der, param
from plantwire.compose import Flowsheet
from plantwire.compose.drawing import scheme
from plantwire.engine import Simulator, reporting

ODD = "<img src=x onerror=alert(1)>\"'&$x"
QUIET = [f"--disable-{name}" for name in ("gpu", "quic", "background-networking", "component-update", "sync")]


class Decay(Block):
    """Loses a share of what it holds. </script><b>"""

    rate = param("1/h", default=0.5, doc="share that is <lost>")
    amount = Output("kg", start=8)

    def equations(self):
        yield der(self.amount) == -self.rate * self.amount


class Scale(Block):
    factor = param(default=2)
    u = Input("kg")
    y = Output("kg")

    def equations(self):
        yield self.y == self.factor * self.u


class Cell(Block):
    speed = param("1/h", default=1)
    decay = Decay(rate=speed / 2)
    scale = Scale()

    def equations(self):
        yield connect(self.decay.amount, self.scale.u)


@pytest.fixture(scope="module")
def simulator():
    plant = Flowsheet("</title><i>", time_unit="h")
    plant.connect(plant.add("cell", Cell()).scale.y, plant.add(ODD, Scale()).u)
    return Simulator(plant)


@pytest.fixture(scope="module")
def file(simulator, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    simulator.run(4, 0.25, params={"cell.speed": 3}).report(path)
    return path


@pytest.fixture(scope="module")
def opened(file):
    """The page in Chromium, and all that it asked for, complained of or popped up."""
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not browser:
        pytest.skip("there is no Chromium on the path")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser, args=QUIET).new_page(offline=True)
        happened = []
        page.on("request", lambda request: happened.append(request.url))
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event: happened.append(str(event)))
        page.goto(file.as_uri())
        yield page, happened


def data_of(file):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', file.read_text(encoding="utf-8"))[1])


def test_clicking_a_block_shows_its_parameters_equations_and_curves(opened):
    page, _ = opened
    page.click('[data-path="cell.decay"]')
    assert page.locator("#parameters td").all_inner_texts() == ["rate", "1.5", "1/h", "share that is <lost>"]
    assert page.locator("#equations code").all_inner_texts() == ["der(amount) == -rate * amount"]
    assert page.locator("#curves b").all_inner_texts() == ["amount"]
    assert page.locator(".chosen").get_attribute("data-path") == "cell.decay"
    page.click('[data-path="cell.scale"]')
    assert page.locator("#equations code").all_inner_texts() == ["y == factor * u"]


def test_a_curve_stands_on_its_axes_and_tells_the_value_under_the_pointer(opened):
    page, _ = opened
    page.click('[data-path="cell.decay"]')
    page.locator(".chart text", has_text=re.compile("^1$")).last.hover()
    value, time = page.inner_text(".chart output").split(" at ")
    assert (float(value), time) == (pytest.approx(8 * math.exp(-1.5), rel=1e-4), "1 h")
    levels = [float(line.get_attribute("y1")) for line in page.locator(".chart line").all()[:4]]  # at 2, 4, 6 and 8
    start = float(re.match(r"M[\d.]+,([\d.]+)", page.get_attribute(".chart path", "d"))[1])
    assert start == pytest.approx(levels[3], abs=0.1)


def test_the_list_the_keyboard_and_the_filter_choose_too(opened):
    page, _ = opened
    page.select_option("#part", label="cell (Cell)")
    assert page.locator("#parameters td").all_inner_texts()[:2] == ["speed", "3"]
    page.press('[data-path="cell.scale"]', "Enter")
    page.fill("#filter", "Y")
    assert page.locator("#curves b").all_inner_texts() == ["y"]


def test_names_stay_text_and_the_page_asks_for_nothing(opened, file):
    page, happened = opened
    page.locator(".part", has_text="onerror").click()
    assert page.locator("#part option:checked").inner_text() == f"{ODD} (Scale)"
    assert page.locator("#equations code").all_inner_texts() == ["y == factor * u"]
    assert (page.title(), page.locator("img, i").count(), happened) == ("</title><i>", 0, [file.as_uri()])


def test_the_curves_are_those_of_the_run(file):
    data = data_of(file)
    curve = next(part for part in data["parts"] if part["path"] == ODD)["curves"][-1]
    expected = [32 * math.exp(-1.5 * time) for time in data["lists"][curve["time"]]]
    assert (curve["name"], data["lists"][curve["values"]]) == ("y", pytest.approx(expected, rel=1e-4))


def test_a_run_of_few_outputs_has_those_curves_and_all_parameters(simulator, tmp_path):
    simulator.run(1, outputs=["cell.scale.y"]).report(tmp_path / "r.html")
    parts = data_of(tmp_path / "r.html")["parts"]
    assert [(part["path"], each["name"]) for part in parts for each in part["curves"]] == [
        ("", "cell.scale.y"),
        ("cell.scale", "y"),
    ]
    assert sum(len(part["parameters"]) for part in parts) == 4


@pytest.mark.parametrize(("most", "has_drawing"), [(2, True), (1, False)])
def test_a_large_plant_is_folded_or_listed_and_keeps_its_states(simulator, tmp_path, monkeypatch, most, has_drawing):
    monkeypatch.setattr(scheme, "MOST_PARTS", most)
    monkeypatch.setattr(reporting, "MOST_CURVES", 2)
    simulator.run(1).report(tmp_path / "r.html")
    data = data_of(tmp_path / "r.html")
    assert [part["path"] for part in data["parts"]] == ["", "cell", ODD]
    assert "decay.amount" in [each["name"] for each in data["parts"][1]["curves"]]
    assert data["left_out"] > 0
    assert ("<svg" in (tmp_path / "r.html").read_text(encoding="utf-8")) == has_drawing


def test_a_name_that_is_not_html_is_refused(simulator, tmp_path):
    with pytest.raises(InputError, match=r"must end in \.html"):
        simulator.run(1).report(tmp_path / "r.csv")
