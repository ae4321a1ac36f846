"""Steady states of plants with clocks, state events, delays and conserved totals."""

import math

import numpy as np
import pytest
from scipy.special import lambertw

from plantwire.blocks import (
    Input,
    PlantwireWarning,
    Species,
    delay,
    der,
    discrete,
    every,
    floor,
    param,
    pre,
    series,
    sin,
    time,
    var,
    when,
    where,
)
from plantwire.compose import Flowsheet, flatten
from plantwire.engine import Simulator, simulate
from plantwire.library import PID, Medium, Pulse, Relay, Sampler, Tank, Valve, plant
from plantwire.studies import SteadyStateError, continuation, equilibria, steady_state

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def sampled(block):
    """x' = u, where u is -gain (x - 2) as it was at the last tick, and takes effect late."""

    def equations(self):
        yield der(self.x) == self.u
        yield every(1, offset=0.3).do(self.u.set(-self.gain * (self.x - 2), after=self.late))

    return flatten(block(equations, x=var(start=0), u=discrete(start=0), gain=param(default=1), late=param(default=0)))


@pytest.mark.parametrize("gain", [0.3, 1.5, 2.4])
@pytest.mark.parametrize("late", [0, 0.4, 1, 2.75])
def test_a_sampled_loop_has_the_multipliers_of_its_difference_equation(sampled, gain, late):
    whole, part = divmod(late, 1)
    polynomial = np.polyadd([1, -1] + [0] * int(whole + 1), [gain * (1 - part), gain * part])
    expected = [each for each in np.roots(polynomial) if abs(each) > 1e-9]
    point = steady_state(sampled, params={"gain": gain, "late": late})
    assert (point["x"], point["u"]) == pytest.approx((2, 0))
    assert np.poly(np.exp(point.eigenvalues)) == pytest.approx(np.poly(expected))
    assert point.is_stable == (np.abs(expected).max() < 1)


def test_two_clocks_and_pre_give_the_decay_that_a_run_shows(block):
    def equations(self):
        yield der(self.x) == self.u - self.x
        yield every(0.2).do(self.seen.set(self.x))
        yield every(0.3).do(self.u.set(self.u - 0.05 * (pre(self.seen) - 1)))

    loop = block(equations, x=var(start=0), u=discrete(start=0), seen=discrete(start=0))
    x = simulate(loop, times=[36, 36.6], rtol=1e-12, atol=1e-14, engine="casadi")["x"]
    assert steady_state(loop).eigenvalues[-1] == pytest.approx(math.log((x[1] - 1) / (x[0] - 1)) / 0.6, rel=1e-5)


def test_clocks_without_a_common_period_leave_the_stability_unknown(block):
    def equations(self):
        yield der(self.x) == self.a + self.b - self.x
        yield [every(1).do(self.a.set(1 - self.x)), every(math.pi).do(self.b.set(0.1 * self.x))]

    point = steady_state(block(equations, x=var(start=0), a=discrete(start=0), b=discrete(start=0)))
    assert (point["x"], point.stability, point.is_stable) == (pytest.approx(1 / 1.9), "unknown", False)
    with pytest.raises(SteadyStateError, match="no common period"):
        _ = point.eigenvalues


def test_a_sampled_controller_with_too_much_gain_is_unstable_as_its_run_is():
    simulator = Simulator(plant("am1-sampled"), engine="casadi")
    for gain, is_stable in ((0.4, True), (1.0, False)):
        point = steady_state(simulator, params={"controller.kp": gain})
        result = simulator.run(stop=6, step=0.1, params=point.params | {"reactor.S1": 1.0001}, rtol=1e-9)
        assert point.is_stable == is_stable == (np.abs(result["reactor.S1"][-20:] - 1).max() < 1e-4)


@pytest.mark.parametrize("gain", [0.2, 1.5, 1.65, 40])
def test_a_transport_delay_has_the_roots_of_its_characteristic_equation(block, gain):
    point = steady_state(block(lambda self: [der(self.x) == gain * (3 - delay(self.x, 1))], x=var(start=0)))
    root = lambertw(-gain)
    assert point["x"] == pytest.approx(3)
    assert point.eigenvalues[-1] == pytest.approx(complex(root.real, abs(root.imag)), rel=1e-8)
    assert point.is_stable == (gain < math.pi / 2)


def test_a_delay_outside_any_loop_adds_no_eigenvalue(block):
    def equations(self):
        yield [der(self.a) == 1 - self.a, der(self.b) == delay(self.a, 50) - 2 * self.b]

    point = steady_state(block(equations, a=var(start=0), b=var(start=0)))
    assert (point["b"], *point.eigenvalues) == pytest.approx((0.5, -2, -1))


def test_conditions_hold_at_the_steady_state(block):
    tank = block(lambda self: [der(self.h) == 4 - where(self.h > 1, 2 * self.h, self.h)], h=var(start=0))
    point = steady_state(tank)
    assert (point["h"], *point.eigenvalues) == pytest.approx((2, -2))
    with pytest.raises(SteadyStateError, match="h keeps changing"):
        steady_state(block(lambda self: [der(self.h) == where(self.h > 1, -1, 1)], h=var(start=0)))


@pytest.mark.parametrize(("power", "expected"), [(5, None), (1.5, 1.5)])
def test_a_thermostat_rests_only_if_it_never_switches_off(block, power, expected):
    def equations(self):
        yield [self.relay.u == self.T, der(self.T) == power * self.relay.y - self.T]

    room = block(equations, T=var(start=3), relay=Relay(low=1, high=2))
    if expected:
        point = steady_state(room)
        assert (point["T"], point["relay.y"]) == (pytest.approx(expected), 1)
    else:
        with pytest.raises(SteadyStateError, match="does not come to rest, because this keeps acting"):
            steady_state(room)


def test_doses_and_noise_leave_no_steady_state(block):
    dosed = block(lambda self: [der(self.x) == -self.x, every(1).do(self.x.set(self.x + 1))], x=var(start=0))
    with pytest.raises(SteadyStateError, match="x changes at each tick"):
        steady_state(dosed)

    def equations(self):
        yield [self.probe.u == self.x, der(self.x) == 1 - self.probe.y]

    noisy = flatten(block(equations, x=var(start=0), probe=Sampler(period=0.1, noise=0.1)))
    with pytest.raises(SteadyStateError, match="changes at each tick"):
        steady_state(noisy)
    assert steady_state(noisy, params={"probe.noise": 0})["x"] == pytest.approx(1)


@pytest.mark.parametrize("rate", [lambda self: self.dose.y - self.x, lambda self: self.dose.y - 0.1])
def test_a_dosed_plant_is_not_advised_to_freeze_its_doses(block, rate):
    dosed = block(lambda self: [der(self.x) == rate(self)], x=var(start=1), dose=Pulse(width=0.1, period=1))
    with pytest.raises(SteadyStateError, match=r"(?s)dose\.on changes at each tick.*constant at the mean") as caught:
        steady_state(dosed)
    assert "frozen" not in str(caught.value)


def test_a_sampled_total_that_nothing_reads_may_be_frozen(block):
    def equations(self):
        yield [der(self.x) == 2 - self.x, every(1).do(self.total.set(self.total + self.x))]

    meter = block(equations, x=var(start=0), total=discrete(start=0))
    with pytest.raises(SteadyStateError, match="name total in `frozen`"):
        steady_state(meter)
    assert steady_state(meter, frozen="total")["x"] == pytest.approx(2)


def test_counters_and_alarms_do_not_matter(block):
    def equations(self):
        yield [der(self.x) == 2 - self.x, every(1).do(self.ticks.set(self.ticks + 1))]
        yield when(self.x > 1).do(self.alarms.set(self.alarms + 1))

    point = steady_state(block(equations, x=var(start=0), ticks=discrete(start=0), alarms=discrete(start=0)))
    assert dict(point) == pytest.approx({"x": 2, "ticks": 0, "alarms": 1})


@pytest.mark.parametrize(
    ("renewal", "random"),
    [(lambda k: 4 * k * (1 - k), True), (lambda k: (5 * k + 3) % 16, False), (lambda k: (k + 1) % 3, False)],
)
def test_a_marked_generator_or_a_counter_that_wraps_round_is_left_as_it_starts(block, renewal, random):
    def equations(self):
        yield [der(self.x) == 2 - self.x, every(1).do(self.k.set(renewal(self.k)))]

    point = steady_state(block(equations, x=var(start=0), k=discrete(start=0.3, random=random)))
    assert (dict(point), point.stability) == (pytest.approx({"x": 2, "k": 0.3}), "stable")


def test_a_value_that_is_rounded_at_each_tick_is_no_generator(block):
    def equations(self):
        yield [der(self.x) == self.k - self.x, every(1).do(self.k.set(0.5 * self.k + floor(self.n)))]

    plant = block(equations, x=var(start=0), k=discrete(start=0), n=param(default=2.5))
    assert dict(steady_state(plant)) == pytest.approx({"x": 4, "k": 4})


def test_a_total_must_be_frozen(block):
    meter = block(
        lambda self: [der(self.x) == 2 - self.x, der(self.total) == self.x], x=var(start=0), total=var(start=7)
    )
    with pytest.raises(SteadyStateError, match=r"(?s)total keeps changing.*`frozen`"):
        steady_state(meter)
    point = steady_state(meter, frozen="total")
    assert (point["x"], point["total"], point.stability) == (pytest.approx(2), 7, "stable")


def test_signals_over_time_are_held_at_a_stated_instant(block):
    def equations(self):
        yield der(self.x) == where(time > 5, 10, 0) + series([0, 10], [1, 2]) + 0 * sin(time) - self.x

    driven = flatten(block(equations, x=var(start=0)))
    with pytest.warns(PlantwireWarning, match="read the time and a table, which is held at t = 0"):
        assert steady_state(driven)["x"] == pytest.approx(1)
    assert [steady_state(driven, time=t)["x"] for t in (0, 4, 6, 99)] == pytest.approx([1, 1.4, 11.6, 12])


def test_a_controller_at_its_limit_rests_there(block):
    def equations(self):
        yield [self.pid.measurement == self.x, der(self.x) == self.pid.y - self.x]

    loop = flatten(block(equations, x=var(start=0), pid=PID(setpoint=1, kp=1, ki=1, low=0, high=2)))
    assert [steady_state(loop, params={"pid.setpoint": aim})["x"] for aim in (1, 5, -1)] == pytest.approx([1, 2, 0])


@pytest.fixture(scope="module")
def closed(block):
    """Two tanks with a pump from the first to the second, and a leak back."""

    def equations(self):
        flow = self.q + self.a - self.b
        yield [2 * der(self.a) == -flow, der(self.b) == flow]

    return flatten(block(equations, a=var(start=3), b=var(start=1), q=Input(default=0)))


def test_a_closed_plant_keeps_the_total_that_it_starts_with(closed):
    for guess in (None, {"a": 50, "b": -3}):
        point = steady_state(closed, guess=guess)
        assert (point["a"], point["b"], point.stability) == (pytest.approx(7 / 3), pytest.approx(7 / 3), "stable")
    assert point.conserved[0]["a"] / point.conserved[0]["b"] == pytest.approx(2)
    assert point.eigenvalues == pytest.approx([-1.5, 0])
    assert len(equilibria(closed)) == 1
    assert steady_state(closed, params={"b": 4})["a"] == pytest.approx(10 / 3)
    trimmed = steady_state(closed, fix={"a": 1}, free="q")
    assert (trimmed["b"], trimmed["q"]) == pytest.approx((5, 4))


def test_a_slow_leak_beside_a_fast_exchange_is_no_conserved_total(block):
    def equations(self):
        yield [der(self.a) == 1e-9 * (5 - self.a) + 1e3 * (self.b - self.a), der(self.b) == 1e3 * (self.a - self.b)]

    point = steady_state(block(equations, a=var(start=1), b=var(start=1)))
    assert (point["b"], point.conserved) == (pytest.approx(5), [])


def test_random_closed_networks_keep_their_total(block):
    random = np.random.default_rng(0)
    for size in (3, 8, 20):
        rates, volumes = 10 ** random.uniform(-2, 2, (size, size)), 10 ** random.uniform(-1, 2, size)

        def equations(self, rates=rates, volumes=volumes):
            for i, (c, volume) in enumerate(zip(self.c, volumes.tolist(), strict=True)):
                flows = (other * rates[i, j] - c * rates[j, i] for j, other in enumerate(self.c) if j != i)
                yield volume * der(c) == sum(flows)

        point = steady_state(block(equations, c=var(over=size, start=2)), guess={"c.0": 100})
        assert volumes @ list(point.states.values()) == pytest.approx(2 * volumes.sum(), rel=1e-9)
        assert (len(point.conserved), point.stability) == (1, "stable")


def test_closed_tanks_keep_their_salt_although_it_is_no_sum_of_states():
    brine, pair = Medium("brine", [Species("salt", "g/L")]), Flowsheet(time_unit="d")
    full = pair.add("full", Tank(medium=brine, area=2, start={"level": 3, "salt": 5}))
    valve = pair.add("valve", Valve(medium=brine, Kv=10))
    pair.connect(full.outlet, valve.inlet)
    pair.connect(valve.outlet, pair.add("low", Tank(medium=brine, area=1)).inlet)
    with pytest.warns(PlantwireWarning, match="not isolated"):
        point = steady_state(pair)
    assert (point["low.level"], point["full.salt"], point["low.salt"]) == pytest.approx((7 / 3, 5, 20 / 7))


def test_a_batch_ends_where_its_run_ends(block):
    def epidemic(self):
        yield [der(self.s) == -2 * self.s * self.i, der(self.i) == 2 * self.s * self.i - self.i]

    with pytest.warns(PlantwireWarning) as caught:
        point = steady_state(block(epidemic, s=var(start=1, ge=0), i=var(start=0.1, ge=0)))
    assert "comes to from its start values" in str(caught[-1].message)
    assert (point["s"], point["i"]) == pytest.approx((-lambertw(-2 * math.exp(-2.2)).real / 2, 0), rel=1e-6)
    assert point.stability == "marginal"


def test_a_pendulum_of_higher_index_hangs_down(block):
    def equations(self):
        yield [der(self.x) == self.vx, der(self.y) == self.vy, self.x**2 + self.y**2 == 1]
        yield der(self.vx) == -self.pull * self.x - self.vx
        yield der(self.vy) == -self.pull * self.y - self.vy - 9

    members = {"x": var(start=0.6), "y": var(start=-0.8), "vx": var(start=0), "vy": var(start=0), "pull": var()}
    pendulum = block(equations, **members)
    point = steady_state(pendulum)
    assert (point["x"], point["y"], point["pull"]) == pytest.approx((0, -1, 9), abs=1e-9)
    assert point.eigenvalues == pytest.approx(np.sort_complex(np.roots([1, 1, 9])))
    assert simulate(pendulum, stop=1, step=1, params=point.params, engine="casadi")["y"] == pytest.approx(-1)


def test_the_longest_delay_of_a_sample_that_a_loop_can_bear_is_found(block):
    def equations(self):
        yield [der(self.x) == self.u, every(1).do(self.u.set((1 - 5**0.5) / 2 * (self.x - 1), after=self.lag))]

    loop = block(equations, lag=param(default=1), x=var(start=0), u=discrete(start=0))
    (limits,) = continuation(loop, wrt="lag", bounds=(0, 3), starts=1).working_range
    assert limits == pytest.approx((0, 2), abs=1e-6)  # z^3 - z^2 + k has roots on the unit circle for this k
