import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from plantwire.blocks import InputError, PlantwireWarning, der, discrete, every, quantity, time, var
from plantwire.compose import Flowsheet
from plantwire.engine import Simulator
from plantwire.engine.repeats.course import thinned
from plantwire.views.figures import finish, new_figure

ODD = r"$\cost{ $"


@pytest.fixture(scope="module")
def simulator():
    plant = Flowsheet("a $b$ c", time_unit="s")
    near, far = plant.add("near", var("m", start=1)), plant.add("far", var("m", start=1000))
    odd, count = plant.add(ODD, var("m", start=2)), plant.add("count", discrete("kg", start=0))
    many = plant.add("many", var(over=61))
    plant.state(der(near) == -near / quantity("1 s"), der(far) == 0, der(odd) == der(near), many == time)
    plant.state(every(1).do(count.set(count + 1)))
    return Simulator(plant)


def names(figure):
    return [[text.get_text() for text in axes.get_legend().texts] for axes in figure.axes]


def test_curves_share_a_panel_only_with_their_unit_and_their_scale(simulator):
    result = simulator.run(3, 0.5)
    figure = result.plot()
    assert names(figure) == [["near", ODD], ["far"], ["count"]]
    assert [axes.get_ylabel() for axes in figure.axes] == ["m", "m", "kg"]
    assert figure.axes[-1].get_xlabel() == "time [s]"
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(np.exp(-result.time), rel=1e-4)


def test_what_changes_at_events_only_is_drawn_in_steps(simulator):
    figure = simulator.run(3, 0.5, outputs=["count", "near"]).plot()
    assert [axes.lines[0].get_drawstyle() for axes in figure.axes] == ["steps-post", "default"]


def test_names_are_no_mathtext_and_a_notebook_gets_a_picture(simulator, tmp_path):
    figure = simulator.run(3, 0.5).plot(file=tmp_path / "plot.svg")
    assert ElementTree.parse(tmp_path / "plot.svg").getroot().tag.endswith("svg")
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert "matplotlib.pyplot" not in sys.modules or not sys.modules["matplotlib.pyplot"].get_fignums()


def test_names_on_an_axis_are_literal_and_powers_of_ten_are_not():
    figure, (axes,) = new_figure()
    axes.barh([ODD, "b"], [1, 1000], log=True)
    finish(figure)._repr_png_()
    assert [text.get_parse_math() for text in (axes.get_yticklabels()[0], axes.get_xticklabels()[0])] == [False, True]


def test_a_plot_says_when_it_leaves_variables_out(simulator):
    with pytest.warns(PlantwireWarning, match="first 60 of 61"):
        simulator.run(3, 0.5).plot("many")


def test_a_file_of_an_unknown_kind_is_refused_and_not_made(simulator, tmp_path):
    with pytest.raises(InputError, match="must end in"):
        simulator.run(1).plot(file=tmp_path / "plot.doc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("seed", range(5))
def test_thinning_keeps_the_ends_and_every_lone_peak(seed):
    dice = np.random.default_rng(seed)
    values = dice.normal(size=dice.integers(50_000, 60_000))
    peaks = np.arange(1, 49) * 1000 + dice.integers(500, size=48)
    values[peaks] = dice.choice([-99, 99], size=48)
    times, kept = thinned(np.arange(len(values)), values, 1000)
    assert len(times) <= 1002
    assert {0, *peaks, len(values) - 1} <= set(times)
    assert (kept == values[times]).all()


def test_the_power_of_ten_of_an_axis_is_clear_of_the_legend(simulator):
    figure = simulator.run(3, 0.5, params={"near": 1e-7}).plot("near")
    figure.draw_without_rendering()
    power, legend = figure.axes[0].yaxis.get_offset_text(), figure.axes[0].get_legend()
    assert power.get_text()
    assert not power.get_window_extent().overlaps(legend.get_window_extent())
