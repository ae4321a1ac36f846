"""No step passes over a corner, a signal of the time or a pole, however quiet the plant is."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

from plantwire.blocks import (
    Block,
    Input,
    Output,
    clip,
    connect,
    cos,
    delay,
    der,
    discrete,
    exp,
    maximum,
    minimum,
    param,
    require,
    sin,
    sqrt,
    tanh,
    time,
    var,
    when,
    where,
)
from plantwire.compose import Flowsheet
from plantwire.engine import SimulationError, Simulator, simulate
from plantwire.library import Pump, Reservoir, Sine, Tank
from plantwire.studies import sensitivities

TAU = 2 * math.pi


def above(level):
    """The mean of max(0, sin - level)."""
    angle = math.acos(level)
    return (math.sin(angle) - level * angle) / math.pi


class Limits(Block):
    """Each total gathers the peaks of a daily wave, through another kind of corner."""

    level = param(default=0.5)
    wave = Input()
    totals = var(over=4, start=0)

    def equations(self):
        excess = self.wave - self.level
        peaks = [maximum(0, excess), -minimum(0, -excess), (excess + abs(excess)) / 2]
        yield der(self.totals) == [*peaks, where(excess > 0, excess, 0, event=False)]


class Wave(Block):
    y = Output()

    def equations(self):
        yield self.y == sin(TAU * time)


class Oscillator(Block):
    y, speed = Output(start=0), var(start=TAU)

    def equations(self):
        yield der(self.y) == self.speed, der(self.speed) == -(TAU**2) * self.y


class Peaks(Block):
    source, limits = Wave(), Limits()

    def equations(self):
        yield connect(self.source.y, self.limits.wave)


@pytest.fixture(scope="module")
def peaks(engine):
    return Simulator(Peaks(), engine=engine)


@pytest.mark.parametrize("level", [-0.9, 0, 0.5, 0.99, 0.99999])
def test_no_peak_of_a_wave_is_lost_across_a_connection(peaks, level):
    totals = peaks.run(stop=10, step=10, params={"limits.level": level})["limits.totals"][-1]
    assert totals == pytest.approx([10 * above(level)] * 4, rel=1e-4)


@pytest.mark.parametrize("level", [0.5, 0.99])
def test_no_peak_of_a_state_is_lost(engine, level):
    result = simulate(Peaks(source=Oscillator()), stop=10, step=10, params={"limits.level": level}, engine=engine)
    assert result["limits.totals"][-1] == pytest.approx([10 * above(level)] * 4, rel=1e-3)
    assert not result.events


def test_each_run_of_an_ensemble_keeps_its_peaks():
    levels = np.random.default_rng(1).uniform(-1, 1, 23)
    runs = Simulator(Peaks()).run_many(stop=30, step=30, params={"limits.level": levels}, outputs=["limits.totals.0"])
    assert runs["limits.totals.0"][:, -1] == pytest.approx([30 * above(level) for level in levels], rel=2e-5)


def test_a_sensitivity_keeps_every_peak():
    found = sensitivities(Peaks(), of=["limits.totals.0"], wrt=["limits.level"], stop=10, step=10)
    assert found["limits.totals.0", "limits.level"][-1] == pytest.approx(-10 * math.acos(0.5) / math.pi, rel=1e-4)


def test_a_limited_pump_on_a_daily_cycle_delivers_every_day(engine):
    sheet = Flowsheet("pumping", time_unit="d")
    demand = sheet.add("demand", Sine(period=1, mean=-1, amplitude=2))
    pump, tank = sheet.add("pump", Pump(low=0, high=10)), sheet.add("tank", Tank(area=1))
    sheet.connect(demand.y, pump.Q)
    sheet.connect(sheet.add("source", Reservoir()).outlet, pump.inlet)
    sheet.connect(pump.outlet, tank.inlet)
    volume = simulate(sheet, stop=30, step=30, engine=engine)["tank.volume"]
    assert volume[1] - volume[0] == pytest.approx(30 * 2 * above(0.5), rel=1e-4)


PULSES = {
    "bell": (lambda s: exp(-(s**2)), math.sqrt(math.pi)),
    "flat bell": (lambda s: exp(-(s**8)), 2 * math.gamma(9 / 8)),
    "peak": (lambda s: exp(-abs(s)), 2),
    "power": (lambda s: 10 ** (-s * s), math.sqrt(math.pi / math.log(10))),
    "rational": (lambda s: 1 / (1 + s**2) ** 3, 3 * math.pi / 8),
    "smooth window": (lambda s: (tanh(20 * (s + 1)) - tanh(20 * (s - 1))) / 2, 2),
    "triangle": (lambda s: maximum(0, 1 - abs(s)), 1),
    "parabola": (lambda s: maximum(0, (1 - s) * (1 + s)), 4 / 3),
    "trapezium": (lambda s: clip(2 - abs(s), 0, 1), 3),
    "window": (lambda s: where(s * s < 1, 1, 0), 2),
    "window without events": (lambda s: where((s > -1) & (s < 1), 1, 0, event=False), 2),
}


@pytest.mark.parametrize("clock", ["time", "state"])
@pytest.mark.parametrize("shape", PULSES)
def test_a_narrow_pulse_in_a_quiet_run_arrives_whole(block, engine, shape, clock):
    pulse, area = PULSES[shape]

    def equations(self):
        yield der(self.age) == 1
        yield der(self.total) == pulse(((time if clock == "time" else self.age) - self.at) / self.width) / self.width

    members = {"age": var(start=0), "total": var(start=0), "at": param(), "width": param()}
    simulator, random = Simulator(block(equations, **members), engine=engine), np.random.default_rng(2)
    for _ in range(40 if engine == "native" else 2):
        params = {"at": random.uniform(30, 70), "width": 10 ** random.uniform(-2, 0.3)}
        assert simulator.run(stop=100, step=100, params=params)["total"][-1] == pytest.approx(area, rel=5e-4), params


@pytest.mark.parametrize("level", [0.999, 0.999999])
def test_every_narrow_window_of_a_wave_opens(block, engine, level):
    plant = block(lambda self: [der(self.on) == where(sin(TAU * time) > level, 1, 0)], on=var(start=0))
    days = 100 if engine == "native" else 10
    result = simulate(plant, stop=days, step=1, engine=engine)
    assert result["on"][-1] == pytest.approx(days * math.acos(level) / math.pi, rel=1e-6)


def test_a_pulse_that_comes_daily_is_never_stepped_over(block, engine):
    plant = block(lambda self: [der(self.total) == exp(5000 * (cos(TAU * (time - 0.3)) - 1))], total=var(start=0))
    daily = quad(lambda t: math.exp(5000 * (math.cos(TAU * t) - 1)), -0.05, 0.05, points=[0])[0]
    assert simulate(plant, stop=5, step=5, engine=engine)["total"][-1] == pytest.approx(5 * daily, rel=1e-4)


@pytest.mark.parametrize("power", [6, 20, 100, 1000])
def test_a_high_power_of_a_wave_is_a_train_of_pulses(block, engine, power):
    def equations(self):
        yield der(self.whole) == maximum(0, sin(TAU * time)) ** power
        yield der(self.any) == abs(sin(math.pi * time)) ** self.power

    days = 100 if engine == "native" else 4
    plant = block(equations, whole=var(start=0), any=var(start=0), power=param(default=power))
    result, mean = simulate(plant, stop=days, step=days, engine=engine), math.comb(power, power // 2) / 2**power
    assert [2 * result["whole"][-1], result["any"][-1]] == pytest.approx([days * mean] * 2, rel=2e-4)


def test_a_high_power_of_a_time_with_a_unit_is_no_overflow(block):
    def equations(self):
        yield der(self.x) == (time / 100) ** 200, der(self.y) == 1 / (1 + (time - 50) ** 100)

    result = simulate(block(equations, x=var(start=0), y=var(start=0), time_unit="d"), 100, 100, engine="casadi")
    assert [result["x"][-1], result["y"][-1]] == pytest.approx([100 / 201, 2 / np.sinc(0.01)], rel=1e-4)


def test_an_assertion_that_fails_briefly_stops_the_run(block, engine):
    def equations(self):
        yield der(self.x) == 0, require(self.x + exp(-(((time - 37.3) / 0.01) ** 2)) < 1.5, "too high")

    with pytest.raises(SimulationError, match="too high") as caught:
        simulate(block(equations, x=var(start=1)), stop=100, step=50, engine=engine)
    assert caught.value.time == pytest.approx(37.3 - 0.01 * math.sqrt(math.log(2)))


def test_a_corner_that_passes_a_delay_ends_a_step_there_too(block, engine):
    def equations(self):
        yield der(self.T) == delay(maximum(0, sin(TAU * time) - 0.5), 2)

    result = simulate(block(equations, T=var(start=300)), stop=12, step=12, engine=engine)
    assert result["T"][-1] - 300 == pytest.approx(10 * above(0.5), rel=1e-4)


def test_a_long_search_for_a_crossing_can_be_interrupted(block):
    def equations(self):
        yield der(self.x) == 1, when(sin(time) > 2).do(self.n.set(1))

    def interrupt(fraction):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate(block(equations, x=var(start=0), n=discrete(start=0)), stop=1e11, step=1e11, progress=interrupt)


def settling(layers, feed, *, lower=min, upper=max, exp=math.exp):
    """The rates of ten layers, after Takacs, Patry and Nolasco. Below the feed, the layers rest on a corner."""
    up, down = feed * 0.49 / 1500, feed * 0.51 / 1500
    speeds = [upper(0, lower(250, 474 * (exp(-0.000576 * (x - 7.5)) - exp(-0.00286 * (x - 7.5))))) for x in layers]
    free = [x * v for x, v in zip(layers, speeds, strict=True)]
    sinking = [0, *free[:4], *(lower(free[j], free[j + 1]) for j in range(4, 9)), 0]
    carried = [up * (layers[j + 1] - layers[j]) for j in range(4)] + [feed / 1500 * (3270 - layers[4])]
    carried += [down * (layers[j - 1] - layers[j]) for j in range(5, 10)]
    return [(carried[j] + sinking[j] - sinking[j + 1]) / 0.4 for j in range(10)]


@pytest.mark.parametrize("swing", [0, 0.3])
def test_layers_that_rest_on_a_corner_cost_no_storm(block, swing):
    def equations(self):
        feed = 36892 * (1 + swing * sin(TAU * time))
        yield der(self.layers) == settling(list(self.layers), feed, lower=minimum, upper=maximum, exp=exp)

    start = [12, 18, 30, 70, 300, 350, 400, 450, 500, 6400]
    result = simulate(block(equations, layers=var(over=10, start=start, nominal=100)), stop=3, step=0.25)
    expected = solve_ivp(
        lambda t, x: settling(x, 36892 * (1 + swing * math.sin(TAU * t))),
        (0, 3),
        start,
        "LSODA",
        result.time,
        rtol=1e-8,
        atol=1e-6,
    )
    assert result["layers"] == pytest.approx(expected.y.T, rel=2e-4)
    assert not result.events and result.stats.steps + result.stats.rejected < expected.nfev


UPTAKE = {
    "Monod": lambda S, K: S / (K + S),
    "Haldane": lambda S, K: S / (K + S + S * S / 1e4),
    "Hill": lambda S, K: S * S / (K * K + S * S),
    "squared": lambda S, K: (S / (K + S)) ** 2,
}


@pytest.mark.parametrize("law", UPTAKE)
def test_uptake_stops_where_the_substrate_ends(block, engine, law):
    plant = block(lambda self: [der(self.S) == -5 * UPTAKE[law](self.S, self.K)], S=var(start=10), K=param())
    simulator = Simulator(plant, engine=engine)
    for K in 1e-5, 1e-11:
        assert simulator.run(stop=10, step=5, params={"K": K})["S"][1:] == pytest.approx([0, 0], abs=1e-6)


def test_a_substrate_near_its_pole_gives_the_right_rate(block, engine):
    def equations(self):
        yield self.uptake == 5 * self.S / (1e-10 + self.S), der(self.S) == 2 + sin(time) - self.uptake

    result = simulate(block(equations, S=var(start=3), uptake=var()), times=np.linspace(3, 20, 50), engine=engine)
    assert result["uptake"] == pytest.approx(2 + np.sin(result.time), abs=1e-3)


def test_a_pole_that_is_too_narrow_for_any_step_stops_the_run(block, engine):
    with pytest.raises(SimulationError, match=r"pole") as caught:
        simulate(
            block(lambda self: [der(self.S) == -5 * self.S / (1e-19 + self.S)], S=var(start=10)), 10, engine=engine
        )
    assert caught.value.time == pytest.approx(2)


def test_a_removable_singularity_is_passed(block, engine):
    plant = block(lambda self: [der(self.x) == 1, der(self.y) == sin(self.x) / self.x], x=var(start=-1), y=var(start=0))
    expected = quad(lambda x: np.sinc(x / math.pi), -1, 2)[0]
    assert simulate(plant, stop=3, step=3, engine=engine)["y"][-1] == pytest.approx(expected, rel=1e-5)


def test_a_pole_in_a_branch_that_is_not_chosen_costs_nothing(block, engine):
    def equations(self):
        yield der(self.x) == 1, der(self.y) == where(self.x > 1, 1 / self.x, 0)

    result = simulate(block(equations, x=var(start=-1), y=var(start=0)), stop=3, step=3, engine=engine)
    assert result["y"][-1] == pytest.approx(math.log(2), rel=1e-5) and result.stats.steps < 100


@pytest.mark.parametrize("declared", [{}, {"nominal": 1e-12}, {"ge": 0}], ids=str)
@pytest.mark.parametrize("form", ["quotient", "product"])
@pytest.mark.parametrize("dosing", ["up", "down", "at once"])
def test_a_charge_balance_stays_on_its_positive_root(block, engine, declared, form, dosing):
    def base(t, choose=np.where):
        return {"up": 0.01 * (t - 1), "down": 0.01 * (1 - t), "at once": choose(abs(t - 1) < 0.5, 0.01, -0.01)}[dosing]

    def equations(self):
        excess = base(time, where) + self.H
        yield excess == 1e-14 / self.H if form == "quotient" else excess * self.H == 1e-14

    result = simulate(block(equations, H=var(guess=0.02, **declared)), stop=2, step=0.4, engine=engine)
    b = base(result.time)
    root = np.sqrt(b * b + 4e-14)
    assert result["H"] == pytest.approx(np.where(b > 0, 2e-14 / (b + root), (root - b) / 2), rel=1e-4, abs=0)


def test_a_charge_balance_follows_a_wave_through_its_equivalence_point(block, engine):
    def equations(self):
        yield der(self.base) == 0.04 * (0.6 - abs(sin(time))) - self.base, self.base + self.H == 1e-14 / self.H

    result = simulate(block(equations, base=var(start=-0.04), H=var(guess=0.04)), stop=30, step=0.1, engine=engine)
    assert (result["H"] > 0).all() and result["base"].max() > 0


def test_a_tank_that_drains_by_a_root_stays_empty_and_fills_again(block, engine):
    def equations(self):
        yield self.outflow == sqrt(self.h), der(self.h) == where(time > 5, 0.5, 0) - self.outflow

    result = simulate(block(equations, h=var(start=1, ge=0), outflow=var()), times=[1, 3, 4, 40], engine=engine)
    assert result["h"] == pytest.approx([0.25, 0, 0, 0.25], abs=1e-5)
    assert result["outflow"] == pytest.approx([0.5, 0, 0, 0.5], abs=1e-4)


def test_a_tank_that_is_pumped_below_empty_still_leaves_its_range(block, engine):
    plant = block(lambda self: [der(self.h) == -where(time > 3, 0.1, 0) - sqrt(self.h)], h=var(start=1, ge=0))
    with pytest.raises(SimulationError, match="leaves that range") as caught:
        simulate(plant, stop=5, engine=engine)
    assert caught.value.time == pytest.approx(3, abs=1e-4)


def test_sides_that_are_equal_but_for_rounding_neither_chatter_nor_fire(block, engine):
    def equations(self):
        yield der(self.a) == sin(time) - self.a, der(self.b) == 3 * sin(time) - self.b + where(time > 20, -1, 0)
        yield when(3 * self.a > self.b).do(self.count.set(self.count + 1))

    plant = block(equations, a=var(start=1), b=var(start=3), count=discrete(start=0))
    assert simulate(plant, times=[19, 30], engine=engine)["count"].tolist() == [0, 1]


def test_a_slow_relay_without_hysteresis_is_still_found_to_chatter(block, engine):
    plant = block(lambda self: [der(self.T) == where(self.T < 300, 1e-4, -1e-4)], T=var(start=299.9999))
    with pytest.raises(SimulationError, match="chatters"):
        simulate(plant, stop=10, engine=engine)
