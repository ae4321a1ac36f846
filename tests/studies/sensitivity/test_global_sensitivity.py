import math
import sys

import numpy as np
import pytest
from scipy import stats

from plantwire.blocks import Block, InputError, PlantwireError, PlantwireWarning, der, param, sin, var
from plantwire.engine import Simulator
from plantwire.studies import around, grid, morris_indices, sample, sobol_indices

pytest.importorskip("SALib")


class Ishigami(Block):
    x1, x2, x3 = param(default=0), param(default=0), param(default=0)
    y = var()

    def equations(self):
        yield self.y == sin(self.x1) + 7 * sin(self.x2) ** 2 + 0.1 * self.x3**4 * sin(self.x1)


class Line(Block):
    """x = x0 + slope t."""

    slope, idle = param(default=1), param(default=0.9, gt=0, le=1)
    x = var(start=1)

    def equations(self):
        yield der(self.x) == self.slope


@pytest.fixture(scope="module")
def line():
    return Simulator(Line())


UNIT = {"x": (0, 1), "slope": (0, 1)}


def test_sobol_indices_of_the_ishigami_function_match_the_analytic_ones():
    bounds = dict.fromkeys(["x1", "x2", "x3"], (-math.pi, math.pi))
    found = sobol_indices(Ishigami(), "y", bounds, samples=4096, second_order=True)
    v1, v2, v13 = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
    for path, (alone, total) in {"x1": (v1, v1 + v13), "x2": (v2, v2), "x3": (0, v13)}.items():
        indices = found["y", path]
        assert abs(indices["S1"] - alone / (v1 + v2 + v13)) < indices["S1_conf"] < 0.05
        assert abs(indices["ST"] - total / (v1 + v2 + v13)) < indices["ST_conf"] < 0.06
    pair = found.interaction("y", "x3", "x1")
    assert abs(pair["S2"] - v13 / (v1 + v2 + v13)) < pair["S2_conf"] < 0.1
    assert list(found.ranking().index) == ["x1", "x2", "x3"]


def test_sobol_indices_over_time_follow_the_variances(line, tmp_path):
    found = sobol_indices(line, "x", UNIT, measure=None, stop=2, step=1, samples=512)
    assert found["x", "slope"]["S1"] == pytest.approx([0, 0.5, 0.8], abs=0.01)
    assert found.to_frame().loc[("x", 2.0, "x"), "ST"] == pytest.approx(0.2, abs=0.01)
    assert len(found.plot(file=tmp_path / "lines.png").axes[0].lines) == 2


def test_distributions_are_sampled_and_a_seed_repeats_all(line):
    bounds = {"x": stats.norm(0, 3), "slope": stats.norm(5, 4)}
    first, again, other = (sobol_indices(line, "x", bounds, stop=1, seed=seed).to_frame() for seed in (0, 0, 1))
    assert first["S1"].tolist() == pytest.approx([9 / 25, 16 / 25], abs=0.01)
    assert first.equals(again) and not first.equals(other)


@pytest.mark.parametrize(
    ("measure", "label", "effects"),
    [
        ("final", "x", [1, -4]),
        ("mean", "x", [1, -2]),
        ("integral", "x", [4, -8]),
        ("max", "x", [1, 0]),
        ("min", "x", [1, -4]),
        (lambda run: np.interp(3, run.time, run["x"]), "measure", [1, -3]),
        ({"rise": lambda run: run["x"][0] - run["x"][-1]}, "rise", [0, 4]),
    ],
)
def test_morris_effects_of_a_line_are_its_slopes(line, measure, label, effects):
    found = morris_indices(line, "x", {"x": (0, 1), "slope": (-2, -1)}, measure=measure, stop=4, step=2, samples=6)
    for path, effect in zip(("x", "slope"), effects, strict=True):
        mu = effect if path == "x" else -effect
        assert found[label, path] == pytest.approx(
            {"mu": mu, "mu_star": abs(mu), "mu_star_conf": 0, "sigma": 0}, abs=1e-9
        )


def test_indices_are_saved_and_plotted(line, tmp_path):
    found = morris_indices(line, "x", UNIT, stop=3)
    found.save(tmp_path / "morris.csv")
    assert (tmp_path / "morris.csv").read_text().startswith("of,wrt,mu,mu_star,mu_star_conf,sigma\n")
    assert [each.get_text() for each in found.plot().axes[0].get_yticklabels()] == ["slope", "x"]


def test_failed_runs_are_left_out_openly_or_stop_the_study(line):
    with pytest.warns(PlantwireWarning) as caught:
        found = sobol_indices(line, "x", UNIT | {"idle": stats.uniform(-0.02, 1)}, stop=1)
    assert "biases the indices" in str(caught[-1].message) and found["x", "x"]["ST"] == pytest.approx(0.5, abs=0.05)
    with pytest.warns(PlantwireWarning), pytest.raises(PlantwireError, match=r"too many.*idle must be above 0"):
        sobol_indices(line, "x", UNIT | {"idle": stats.uniform(-0.5, 1)}, stop=1, samples=64)


def test_a_variable_that_does_not_vary_has_no_indices(line):
    with pytest.warns(PlantwireWarning, match="varies by no more than"):
        assert np.isnan(sobol_indices(line, "x", {"idle": (0.1, 1)}, stop=1, samples=8)["x", "idle"]["S1"])


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        (sobol_indices, {"samples": 1000}, "power of two, such as 1024"),
        (sobol_indices, {"measure": "maximum"}, "measure is one of"),
        (sobol_indices, {"measure": lambda run: run["x"], "samples": 2}, "must give one number"),
        (sobol_indices, {"bounds": {"x": (1, 0)}}, "must rise"),
        (sobol_indices, {"bounds": {"x": (0, None)}}, "must be finite"),
        (sobol_indices, {"bounds": {"idle": (0.5, 2)}}, "idle must be at most 1"),
        (sobol_indices, {"log": True}, "above 0 on a logarithmic scale"),
        (sobol_indices, {"params": {"x": 1}}, "params gives x"),
        (morris_indices, {"bounds": {"idle": (0, 1)}}, "includes the bounds"),
        (morris_indices, {"levels": 3}, "must be even"),
    ],
)
def test_bad_input_is_refused(line, study, options, message):
    with pytest.raises(InputError, match=message):
        study(line, "x", stop=1, **{"bounds": UNIT} | options)


def test_a_missing_extra_is_named(line, monkeypatch):
    monkeypatch.setitem(sys.modules, "SALib", None)
    with pytest.raises(InputError, match=r"plantwire\[sensitivity\]"):
        sobol_indices(line, "x", UNIT, stop=1)


def test_a_grid_has_every_combination():
    found = grid({"a": [1, 2], "b": ["1 h", 2, 3], "c": 7})
    assert list(zip(*found.values(), strict=True)) == [(a, b, 7) for a in (1, 2) for b in ("1 h", 2, 3)]
    with pytest.raises(InputError, match="GB of memory"):
        grid(dict.fromkeys("abcdefgh", range(100)))


@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_a_sample_has_one_value_in_each_equally_likely_part(design):
    bounds = {"a": (2, 4), "b": (1, 1e4), "c": stats.norm(), "d": ("30 min", "1 h")}
    found = sample(bounds, 64, design=design, log="b", seed=5)
    minutes = np.array([float(each.removesuffix(" min")) for each in found["d"]])
    for shares in (found["a"] / 2 - 1, np.log10(found["b"]) / 4, stats.norm.cdf(found["c"]), minutes / 30 - 1):
        assert sorted(np.floor(64 * shares)) == list(range(64))
    assert (sample(bounds, 64, design=design, log="b", seed=5)["a"] == found["a"]).all()
    assert (sample(bounds, 64, design=design, log="b", seed=6)["a"] != found["a"]).all()


def test_bounds_around_the_values_stay_in_range(line):
    found = around(line, ["slope", "idle"], spread=0.5, params={"slope": -2})
    assert found == {"slope": (-3, -1), "idle": (0.45, 1)} and 0 < around(line, "idle", spread=2)["idle"][0] < 1e-5
    with pytest.raises(InputError, match="slope is 0"):
        around(line, "slope", params={"slope": 0})
