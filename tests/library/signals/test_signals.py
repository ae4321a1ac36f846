import numpy as np
import pytest
from scipy import signal, stats

from plantwire.compose import Flowsheet
from plantwire.engine import Simulator, simulate
from plantwire.library import (
    PID,
    Constant,
    Delay,
    Difference,
    Gain,
    Hold,
    Integrator,
    Lag,
    Limiter,
    Product,
    Pulse,
    Quotient,
    Ramp,
    Relay,
    SampledPID,
    Sampler,
    Sensor,
    Sine,
    Step,
    Sum,
    TimeTable,
)


def wired(*wires, **parts):
    sheet = Flowsheet(time_unit="d")
    for name, part in parts.items():
        sheet.add(name, part)
    for wire in wires:
        sheet.connect(*wire.split())
    return sheet


def loop(controller):
    return wired("pid.y lag.u", "lag.y pid.measurement", pid=controller, lag=Lag(lag=1, start={"y": 0}))


def test_the_sources_give_their_shapes():
    sources = {
        "constant": (Constant(value="2 km", unit="m"), [2000] * 5),
        "step": (Step(before=1, after=3, at="48 h"), [1, 1, 3, 3, 3]),
        "ramp": (Ramp(before=1, after=3, at=1, duration=2), [1, 1, 2, 3, 3]),
        "sine": (Sine(mean=1, amplitude=2, period=4, phase="90 deg"), [3, 1, -1, 1, 3]),
        "pulse": (Pulse(level=5, at=1, width=2), [0, 5, 5, 0, 0]),
        "pulses": (Pulse(base=1, level=5, width=1, period=2), [5, 1, 5, 1, 5]),
        "table": (TimeTable(times=[1, 3], values=[2, 6]), [2, 2, 4, 6, 6]),
        "held": (TimeTable(times=[1, 3], values=[2, 6], hold=True), [2, 2, 2, 6, 6]),
    }
    result = simulate(wired(**{name: block for name, (block, _) in sources.items()}), stop=4, step=1)
    for name, (_, expected) in sources.items():
        assert result[f"{name}.y"] == pytest.approx(expected, abs=1e-9), name


def test_one_minute_doses_arrive_whole():
    sheet = wired("doses.y total.u", doses=Pulse(level=1440, at=3.3, width="1 min", period=7), total=Integrator())
    assert simulate(sheet, stop=30, step=30)["total.y"][-1] == pytest.approx(4, rel=1e-9)


def test_arithmetic_converts_units_in_sums():
    pairs = {"sum": Sum(), "difference": Difference(), "product": Product(), "quotient": Quotient()}
    wires = [f"{end}.y {name}.{end}" for name in pairs for end in "ab"] + ["a.y gain.u limiter.u"]
    sources = {"a": Constant(value=3, unit="m"), "b": Constant(value=50, unit="cm")}
    result = simulate(wired(*wires, **pairs, **sources, gain=Gain(k=2), limiter=Limiter(high=1)), stop=1, step=1)
    found = [result[f"{name}.y"][0] for name in [*pairs, "gain", "limiter"]]
    assert found == pytest.approx([3.5, 2.5, 150, 0.06, 6, 1])


def test_instruments_lag_err_and_delay():
    sensor, ramp = Sensor(lag=0.5, gain=2, bias=1, high=7), Ramp(before=1, after=5, duration=4)
    sheet = wired("ramp.y sensor.u late.u", ramp=ramp, sensor=sensor, late=Delay(delay=1.5))
    result = simulate(sheet, stop=4, step=0.5, rtol=1e-9)
    t = result.time
    assert result["sensor.y"] == pytest.approx(np.minimum(2 * (0.5 + t + 0.5 * np.exp(-2 * t)) + 1, 7), rel=1e-7)
    assert result["late.y"] == pytest.approx(1 + np.maximum(t - 1.5, 0), rel=1e-6)


def test_samples_queue_where_the_delay_is_longer_than_the_period():
    parts = {"lab": Sampler(period=1, offset=0.5, delay=3), "hold": Hold(period=2, offset=1, start={"y": -1})}
    result = simulate(
        wired("ramp.y lab.u hold.u", ramp=Ramp(before=10, after=20, duration=10), **parts), stop=6, step=1
    )
    assert result["lab.y"] == pytest.approx([10, 10, 10, 10, 10.5, 11.5, 12.5])
    assert result["hold.y"] == pytest.approx([-1, 11, 11, 13, 13, 15, 15])


def test_noise_is_normal_white_repeatable_and_unrelated_between_seeds():
    sampler = Sampler(u=5, period=1, noise=2, time_unit="d")
    simulator = Simulator(sampler)

    def errors(seed, stop):
        return (simulator.run(stop=stop, step=1, params={"seed": seed})["y"] - 5) / 2

    first, second = errors(1, 5000), errors(2, 5000)
    assert stats.kstest(first, "norm").pvalue > 0.01
    assert abs(np.corrcoef(first[1:], first[:-1])[0, 1]) < 0.05
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.05
    starts = np.array([errors(seed, 1)[0] for seed in range(400)])
    assert stats.kstest(starts, "norm").pvalue > 0.01
    assert abs(np.corrcoef(starts[1:], starts[:-1])[0, 1]) < 0.15
    other = simulate(sampler, stop=20, step=1, params={"seed": 1}, engine="casadi")["y"]
    assert (other - 5) / 2 == pytest.approx(first[:21], abs=1e-12)


def test_a_pid_loop_has_the_step_response_of_its_transfer_function():
    result = simulate(loop(PID(setpoint=1, kp=2, ki=3, kd=0.5, filter=0.1)), stop=5, step=0.1, rtol=1e-9)
    s = np.poly1d([1, 0])
    forward = (2 * s + 3) * (0.1 * s + 1)
    closed = s * (s + 1) * (0.1 * s + 1) + forward + 0.5 * s * s
    assert result["lag.y"] == pytest.approx(signal.step((forward.c, closed.c), T=result.time)[1], abs=1e-7)


@pytest.mark.parametrize(
    "controller",
    [PID(kp=2, ki=2, low=0, high=1), PID(ki=1, low=0, high=1), SampledPID(kp=2, ki=2, low=0, high=1, period=0.05)],
)
def test_a_long_saturation_does_not_wind_the_integral_up(controller):
    result = simulate(loop(controller), stop=70, step=0.5, inputs={"setpoint": ([0, 50, 50, 70], [3, 3, 0.5, 0.5])})
    assert result["pid.y"][99] == 1
    assert result["pid.y"][101] < 0.9
    assert result["lag.y"][-1] == pytest.approx(0.5, abs=1e-3)


def test_a_sampled_pid_follows_its_difference_equation():
    pid = SampledPID(setpoint=1, kp=2, ki=3, kd=0.25, bias=7, period=0.5, delay=0.25, time_unit="d")
    result = simulate(pid, stop=2, step=0.25, inputs={"measurement": ([0, 2], [4, 8])})
    errors = -3.0 - np.arange(4)
    steps = 7 + 2 * errors + 1.5 * np.cumsum(errors) - 0.25 * np.array([0, 2, 2, 2])
    assert result["y"] == pytest.approx([7, *np.repeat(steps, 2)])


def test_a_relay_cycles_between_its_thresholds():
    sheet = wired("relay.y lag.u", "lag.y relay.u", relay=Relay(low=0.4, high=0.6), lag=Lag(lag=1, start={"y": 0}))
    result = simulate(sheet, stop=5, step=0.001)
    assert [result["lag.y"][1000:].min(), result["lag.y"].max()] == pytest.approx([0.4, 0.6], abs=1e-3)


def test_a_run_can_give_a_start_value_to_what_would_start_at_its_input():
    plant = wired(lag=Lag(lag=1, u=1), sensor=Sensor(lag=1, u=1), hold=Hold(period=9, offset=5, u=1))
    result = simulate(plant, stop=1, params={"lag.y": 0, "sensor.sensed": 2, "hold.y": 3}, engine="casadi", rtol=1e-9)
    found = [result[f"{name}.y"][-1] for name in ("lag", "sensor", "hold")]
    assert found == pytest.approx([1 - np.exp(-1), 1 + np.exp(-1), 3])


@pytest.mark.parametrize(
    ("wanted", "measured"), [(("mg/L", 3000), ("g/L", 1)), (("degF", 68), ("degC", 18)), (("K", 293.15), ("degC", 18))]
)
def test_a_controllers_gain_counts_in_the_unit_of_its_measurement(wanted, measured):
    sheet = Flowsheet(time_unit="d")
    pid = sheet.add("pid", PID(kp=3))
    for name, (unit, value) in {"setpoint": wanted, "measurement": measured}.items():
        sheet.connect(sheet.add(name, Constant(unit=unit, value=value)).y, getattr(pid, name))
    assert simulate(sheet, stop=1, engine="casadi")["pid.y"][-1] == pytest.approx(6)


@pytest.mark.parametrize("time_unit", ["s", "d"])
def test_an_integral_controller_leaves_its_limit_at_once_in_any_time_unit(time_unit):
    pid = PID(setpoint=0, ki="1e4 1/d", low=0, high=1, time_unit=time_unit)
    day = 86400 if time_unit == "s" else 1
    inputs = {"measurement": (np.multiply([0, 1, 1, 2], day), [-1, -1, 1, 1])}
    result = simulate(pid, times=np.multiply([0, 0.5, 1 + 0.5e-4], day), inputs=inputs, rtol=1e-8)
    assert result["y"] == pytest.approx([0, 1, 0.5], abs=2e-4)
