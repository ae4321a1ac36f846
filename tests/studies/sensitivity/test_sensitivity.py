import functools

import numpy as np
import pytest

from plantwire.blocks import (
    Block,
    Input,
    InputError,
    Output,
    PlantwireWarning,
    delay,
    der,
    discrete,
    every,
    minimum,
    param,
    pre,
    time,
    var,
    when,
    where,
)
from plantwire.engine import SimulationError, Simulator
from plantwire.fmus import FMU, export_fmu
from plantwire.library import plant
from plantwire.studies import sensitivities

TIGHT = {"rtol": 1e-9, "atol": 1e-11}


class Decay(Block):
    k = param(default=1)
    x = var(start=1)

    def equations(self):
        yield der(self.x) == -self.k * self.x


class Smooth(Block):
    """z = p x, written so that only a solver finds z; a part with derived values; a steady start; an input."""

    p = param(default=0.5)
    a = param(default=0.3)
    u = Input(default=2)
    x, z, minus = var(start=1), var(guess=0.4), var()
    level, total = var(start=1), var(start=0)
    part = Decay(k=2 * a, start={"x": 1 + a})

    def equations(self):
        yield der(self.x) == -self.z
        yield self.z + self.z**3 == self.p * self.x + (self.p * self.x) ** 3
        yield self.minus == -self.x
        yield der(self.level) == self.a - self.p * self.level**2
        yield der(self.total) == self.a * self.u


class Events(Block):
    g, bounce, limit, fast, slow = (param(default=each) for each in (9.81, 0.8, 0.7, 1.1, 0.3))
    period, offset, lag, instant, cap = (param(default=each) for each in (0.31, 0.07, 0.43, 0.55, 0.6))
    u = Input(default=0)
    h, v, x, area, ramp, capped, timer, dosed, waited, above, z_area = (var(start=each) for each in [1] + [0] * 10)
    z = var(guess=1)
    held, ticks, late, before = discrete(start=0), discrete(start=0), discrete(start=0), discrete(start=0)
    stamp = Output(start=0)

    def equations(self):
        yield [der(self.h) == self.v, der(self.v) == -self.g]
        yield when(self.h < 0).do(self.v.set(-self.bounce * self.v))
        yield der(self.x) == where(self.x < self.limit, self.fast, self.slow)
        yield every(self.period, offset=self.offset).do(
            self.held.set(self.fast * time, after=self.lag),
            self.ticks.set(self.ticks + 1),
            self.dosed.set(self.dosed + self.cap),
            self.before.set(pre(self.dosed)),
        )
        yield der(self.area) == self.held
        yield der(self.dosed) == -self.slow * self.dosed
        yield der(self.timer) == where(self.ticks > 2.5, 1, 0)
        yield der(self.ramp) == where(time > self.instant, self.slow, 0)
        yield der(self.capped) == minimum(self.fast * time, self.cap)
        yield when(self.x > self.cap).do(self.stamp.set(time), self.late.set(self.x, after=self.lag))
        yield der(self.waited) == self.late
        yield der(self.above) == where(self.u > self.cap, self.u, 0)
        yield der(self.z_area) == self.z
        yield self.z**3 + self.z == where(self.x < self.limit, 2, 10)


def events_at(t, g, bounce, limit, fast, slow, period, offset, lag, instant, cap, h):
    """The closed form of Events at t between 1 and 1.15, with u = t. It takes complex numbers too."""
    ticks = [offset + k * period for k in range(9) if (offset + k * period).real < t]
    landing, switch = np.sqrt(2 * h / g), limit / fast
    arrived = [tick for tick in ticks if (tick + lag).real < t]
    steps = zip(arrived, [0, *arrived], strict=False)
    return {
        "h": bounce * g * landing * (t - landing) - g * (t - landing) ** 2 / 2,
        "x": limit + slow * (t - switch),
        "held": fast * arrived[-1],
        "area": sum(fast * (tick - last) * (t - tick - lag) for tick, last in steps),
        "dosed": sum(cap * np.exp(-slow * (t - tick)) for tick in ticks),
        "before": sum(cap * np.exp(-slow * (ticks[-1] - tick)) for tick in ticks[:-1]),
        "timer": t - ticks[2],
        "ramp": slow * (t - instant),
        "capped": cap * t - cap**2 / (2 * fast),
        "stamp": cap / fast,
        "waited": cap * (t - cap / fast - lag),
        "above": (t**2 - cap**2) / 2,
        "z_area": switch + 2 * (t - switch),
    }


class Echo(Block):
    k, lag = param(default=0.5, ge=0), param(default=1)
    x, y = var(start=1), var()

    def equations(self):
        yield der(self.x) == -self.k * delay(self.x, self.lag)
        yield self.y == delay(where(time >= 0.5, self.k * time, 0), self.lag)


@pytest.fixture(scope="module")
def smooth():
    return Simulator(Smooth(start={"level": "steady"}))


@functools.cache
def built_in(name):
    """On day 30 itself the load would change just as a sample is taken, which is a kink."""
    return Simulator(plant(name, **({"load.at": 30.1} if name == "two-stage" else {})))


def test_an_algebraic_variable_has_its_closed_form(smooth):
    found = sensitivities(smooth, of=["z", "minus"], wrt=["p", "x"], stop=1, step=0.1, rtol=1e-9)
    t = found.time
    assert found.exact and found["z", "p"][-1] == pytest.approx(0.303265, abs=1e-6)
    assert found["z", "p"] == pytest.approx((1 - 0.5 * t) * np.exp(-0.5 * t), abs=1e-8)
    assert found["z", "x"] == pytest.approx(0.5 * np.exp(-0.5 * t), abs=1e-8)
    assert found["minus", "p"] == pytest.approx(t * np.exp(-0.5 * t), abs=1e-8)
    assert found.result["minus"] == pytest.approx(-np.exp(-0.5 * t), abs=1e-8)


def test_the_casadi_engine_says_that_it_takes_differences():
    with pytest.warns(PlantwireWarning, match="casadi engine.*finite differences"):
        found = sensitivities(Smooth(), of=["z"], wrt=["p"], stop=1, step=0.5, engine="casadi")
    assert not found.exact and "finite differences" in repr(found)
    assert found["z", "p"][-1] == pytest.approx(0.5 * np.exp(-0.5), abs=1e-6)


def test_an_imported_fmu_falls_back_on_differences_and_says_so(tmp_path):
    imported = Simulator(FMU(export_fmu(Decay(k=0.5), tmp_path / "decay.fmu")))
    with pytest.warns(PlantwireWarning, match="opaque.*finite differences"):
        found = sensitivities(imported, "x", ["k", "x"], stop=1, step=1)
    assert found.array[-1, 0] == pytest.approx([-np.exp(-0.5), np.exp(-0.5)], abs=1e-6)
    assert imported.run_many(1, 1, params={"k": [1, 2]})["x"][:, -1] == pytest.approx(np.exp([-1, -2]), rel=1e-5)


def test_a_parameter_acts_through_derived_values_and_a_steady_start(smooth):
    found = sensitivities(smooth, ["part.x", "level", "part.k"], ["a", "p"], stop=2, step=0.5, **TIGHT)
    t = found.time
    assert found["part.x", "a"] == pytest.approx((1 - 2 * 1.3 * t) * np.exp(-0.6 * t), abs=1e-8)
    assert found["level", "a"] == pytest.approx(0.5 / np.sqrt(0.3 * 0.5), abs=1e-8)
    assert found["part.k", "a"] == pytest.approx(2)


def test_a_derived_parameter_varies_alone_and_still_follows_its_parent(smooth):
    found = sensitivities(smooth, "part.x", ["part.k", "a"], params={"a": 0.5}, stop=2, step=0.5, **TIGHT)
    t = found.time
    assert found.params == {"part.k": 1.0, "a": 0.5}
    assert found["part.x", "part.k"] == pytest.approx(-1.5 * t * np.exp(-t), abs=1e-8)
    assert found["part.x", "a"] == pytest.approx((1 - 3 * t) * np.exp(-t), abs=1e-8)


def test_a_constant_input_can_be_varied_and_a_driven_one_cannot(smooth):
    assert sensitivities(smooth, "total", "u", stop=2, step=1)["total", "u"] == pytest.approx([0, 0.3, 0.6])
    table = {"u": ([0, 1, 1, 2], [0, 2, 5, 5])}
    assert sensitivities(smooth, "total", "a", stop=2, step=1, inputs=table)["total", "a"] == pytest.approx([0, 1, 6])
    with pytest.raises(InputError, match="u is driven by the inputs"):
        sensitivities(smooth, "total", "u", stop=2, inputs=table)


@pytest.mark.parametrize(
    ("of", "wrt", "message"),
    [
        ("x", "z", "z follows from the equations"),
        ("x", "pp", "no parameter 'pp'. Did you mean 'p'"),
        ("x", [], "wrt is empty"),
        ([], "p", "of is empty"),
        ("levl", "p", "Did you mean 'level'"),
    ],
)
def test_what_has_no_sensitivity_is_refused(smooth, of, wrt, message):
    with pytest.raises(InputError, match=message):
        sensitivities(smooth, of, wrt, stop=1)


def test_a_start_value_that_may_only_agree_is_refused():
    class Twice(Block):
        x, y = var(start=1), var(start=2)

        def equations(self):
            yield [der(self.x) == -self.x, self.y == 2 * self.x]

    with pytest.raises(InputError, match="the start of y follows from other start values"):
        sensitivities(Twice(), "x", "y", stop=1, engine="casadi")


def test_a_failed_run_raises_its_error(smooth):
    with pytest.raises(SimulationError, match="cannot start"):
        sensitivities(smooth, "x", "p", params={"a": -1}, stop=1)


@pytest.mark.parametrize("seed", range(4))
def test_events_whose_times_move_have_their_closed_forms(seed):
    simulator = events_simulator()
    wrt = ["g", "bounce", "limit", "fast", "slow", "period", "offset", "lag", "instant", "cap", "h"]
    values = simulator.model.defaults[[simulator.model.settable[path] for path in wrt]]
    values = values * np.random.default_rng(seed).uniform(0.98, 1.02, len(wrt))
    of = list(events_at(1.1, *values))
    params, inputs = dict(zip(wrt, values, strict=True)), {"u": ([0, 2], [0, 2])}
    found = sensitivities(simulator, of, wrt, times=[1.1], params=params, inputs=inputs, **TIGHT)
    for k, path in enumerate(wrt):
        for name, moved in events_at(1.1, *(values + 1e-20j * np.eye(len(wrt))[k])).items():
            assert found.result[name][0] == pytest.approx(moved.real, abs=1e-7)
            assert found[name, path][0] == pytest.approx(moved.imag * 1e20, abs=1e-6), (name, path)


def test_a_delay_of_zero_has_its_sensitivity_from_above():
    found = sensitivities(events_simulator(), "area", "lag", times=[1.1], params={"lag": 0}, **TIGHT)
    assert found["area", "lag"] == pytest.approx(-1.1 * (0.07 + 3 * 0.31), abs=1e-6)


@functools.cache
def events_simulator():
    return Simulator(Events())


def test_a_transport_delay_falls_back_on_differences_and_says_so():
    simulator = Simulator(Echo())
    with pytest.warns(PlantwireWarning, match="transport delay.*finite differences"):
        found = sensitivities(simulator, ["x", "y"], ["k", "lag"], times=[1.5, 1.8])
    t = found.time  # x = 1 - k t + k^2 (t - lag)^2 / 2, and y = k (t - lag) from t = 1.5 on
    assert found["x", "k"] == pytest.approx(-t + 0.5 * (t - 1) ** 2, abs=1e-6)
    assert found["x", "lag"] == pytest.approx(-0.25 * (t - 1), abs=1e-6)
    assert found["y", "lag"] == pytest.approx([-0.5, -0.5], abs=1e-6)
    with pytest.warns(PlantwireWarning):
        at_the_end_of_its_range = sensitivities(simulator, "x", "k", times=[1.5], params={"k": 0})
    assert at_the_end_of_its_range["x", "k"] == pytest.approx(-1.5, abs=1e-6)


COMPARED = {
    "am1-sampled": (
        "reactor.c reactor.q_M D",
        "reactor reactor.S1 S1_in controller.kp controller.ki controller.period controller.delay controller.low",
    ),
    "two-stage": (
        "acidogenic.c methanogenic.c pump1.Q",
        "acidogenic methanogenic tank.S2 load.at load.after cod_sampler.period cod_sampler.delay vfa_controller.kp",
    ),
    "adm1": (
        "digester.S_ac digester.S_h2 digester.pH digester.q_gas_atm",
        "digester.k_dis digester.k_m_ac digester.K_S_h2 digester.Y_su digester.K_I_nh3 digester.X_ac feed.Q",
    ),
}


@pytest.mark.filterwarnings("error:.*on one side only")
@pytest.mark.parametrize("name", COMPARED)
def test_built_in_plants_agree_with_central_differences(name):
    of, wrt = map(str.split, COMPARED[name])
    times = np.arange(0.21, 10 if name == "adm1" else 50, 1.5)
    simulator = built_in(name)
    found = sensitivities(simulator, of, wrt, times=times, rtol=1e-8, atol=1e-10)
    size = np.abs([found.result[path] for path in found.of]).max(axis=1)
    for k, (path, value) in enumerate(found.params.items()):
        if value == 0:
            continue
        runs = [
            simulator.run(times=times, params={path: value * (1 + each)}, outputs=of, rtol=1e-12, atol=1e-14)
            for each in (1e-5, -1e-5)
        ]
        expected = np.transpose([runs[0][each] - runs[1][each] for each in found.of]) / 2e-5
        error = np.abs(found.array[:, :, k] * value - expected).max(axis=0)
        assert (error <= 1e-4 * np.abs(expected).max(axis=0) + 1e-6 * size).all(), (path, error)


def test_where_two_events_coincide_the_derivative_is_that_of_their_order():
    simulator, options = built_in("two-stage"), {"times": [31.1, 33.1], "rtol": 1e-12, "atol": 1e-14}
    with pytest.warns(PlantwireWarning, match="load.at hold on one side only"):
        found = sensitivities(simulator, "pump1.Q", "load.at", params={"load.at": 30}, **options)
    at, earlier = (simulator.run(params={"load.at": each}, **options)["pump1.Q"] for each in (30, 30 - 1e-5))
    assert found["pump1.Q", "load.at"] == pytest.approx((at - earlier) / 1e-5, rel=1e-4)


def test_by_default_all_states_are_taken_against_all_parameters(smooth):
    shares = []
    found = sensitivities(smooth, stop=1, progress=shares.append)
    assert set(found.of) == {"x", "level", "total", "part.x"} and found.wrt == ("p", "a")
    many = sensitivities(built_in("am1-sampled"), stop=5, step=1, progress=shares.append)
    assert (many["reactor.c.S1", "reactor.kinetics.k1"] == many["reactor.S1", "reactor.k1"]).all()
    assert "reactor.k1" in many.wrt and shares == sorted(shares) and shares[-1] == 1


def test_scaled_forms_and_the_ranking_follow_their_definitions(smooth):
    found = sensitivities(smooth, ["x", "total"], ["a", "p", "x"], stop=2, step=0.5, **TIGHT)
    t, x = found.time, np.exp(-0.5 * found.time)
    assert found.scaled()["x", "p"] == pytest.approx(-0.5 * t, abs=1e-7)
    assert found.scaled("semi")["x", "p"] == pytest.approx(-0.5 * t * x, abs=1e-7)
    assert found.scaled().scaled("raw")["x", "p"] == pytest.approx(-t * x, abs=1e-7)
    assert np.isnan(found.scaled()["total", "a"][0]) and found.scaled()["total", "a"][1:] == pytest.approx(1)
    ranking = found.ranking("x")
    assert list(ranking.index) == ["x", "p", "a"]
    assert ranking["rms"].tolist() == pytest.approx([1, np.linalg.norm(0.5 * t * x) / np.linalg.norm(x), 0], abs=1e-7)
    assert found.ranking("x", spread={"x": 0.01}).index[0] == "p"
    with pytest.raises(KeyError, match="'z' was not among `of`"):
        found["z", "p"]


def test_fisher_information_has_its_closed_form(smooth):
    found = sensitivities(smooth, "x", ["p", "x"], stop=4, step=0.5, **TIGHT)
    x = np.exp(-0.5 * found.time)
    columns = np.column_stack([-found.time * x, x]) / 0.01
    known = found.identifiability({"x": 0.01})
    assert known.fisher.to_numpy() == pytest.approx(columns.T @ columns, rel=1e-6)
    assert known.covariance.to_numpy() == pytest.approx(np.linalg.inv(columns.T @ columns), rel=1e-6)
    cosine = columns[:, 0] @ columns[:, 1] / np.linalg.norm(columns, axis=0).prod()
    assert known.collinearity() == pytest.approx(1 / np.sqrt(1 - abs(cosine)), rel=1e-6)
    assert known.correlation.loc["p", "x"] == pytest.approx(-cosine, rel=1e-6) and not known.undetermined


def test_parameters_that_only_act_as_a_product_cannot_be_determined(smooth):
    known = sensitivities(smooth, ["total", "x"], ["a", "u", "p"], stop=4, step=0.5).identifiability(0.01)
    assert known.undetermined == ("a", "u") and known.errors["a"] == np.inf and known.errors["p"] < 0.01
    assert known.collinearity("a", "u") > 1e6 and known.collinearity("a", "p") == pytest.approx(1)
    assert "u can make up for it (correlation -1.000)" in known.reasons()["a"]
    assert len(known.subset()) == 2 and "p" in known.subset()


def test_tables_and_plots_are_written(smooth, tmp_path):
    found = sensitivities(smooth, ["x", "z"], ["a", "p"], stop=1, step=0.5)
    assert found.to_frame()["z", "p"].tolist() == found["z", "p"].tolist()
    found.save(tmp_path / "raw.csv", "z")
    assert (tmp_path / "raw.csv").read_text().splitlines()[0] == "time,d(z)/d(a),d(z)/d(p)"
    assert [axes.get_title("left") for axes in found.plot(file=tmp_path / "lines.svg").axes] == ["x", "z"]
    known = found.identifiability()
    known.save(tmp_path / "known.csv")
    known.plot(file=tmp_path / "known.png")
    assert known.to_frame()["determined"].tolist() == [False, True] and len(list(tmp_path.iterdir())) == 4
