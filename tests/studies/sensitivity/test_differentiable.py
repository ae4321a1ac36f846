import casadi as ca
import numpy as np
import pytest

from plantwire.blocks import (
    Block,
    Input,
    InputError,
    ModelError,
    delay,
    der,
    discrete,
    every,
    param,
    pre,
    time,
    var,
    when,
    where,
)
from plantwire.library import plant
from plantwire.studies import differentiable, sensitivities


class Decay(Block):
    p = param(default=0.5)
    u = Input(default=0)
    x, z = var(start=1), var(guess=0.4)

    def equations(self):
        yield der(self.x) == self.u - self.z
        yield self.z + self.z**3 == self.p * self.x + (self.p * self.x) ** 3


class Sampled(Block):
    gain, period, lag, switch = param(default=0.8), param(default=0.3), param(default=0.45), param(default=0.55)
    u = Input(default=0)
    x, level = var(start=1), var(start=1)
    held, before, mark = discrete(start=0), discrete(start=0), discrete(start=0)

    def equations(self):
        yield der(self.x) == self.u - where(self.held > 0.7, 1, 2) * self.held + where(time > self.switch, self.mark, 0)
        yield der(self.level) == self.gain - self.level**2 + self.before
        yield every(self.period).do(self.held.set(self.gain * self.x, after=self.lag), self.before.set(pre(self.held)))
        yield when(time > 0.8).do(self.mark.set(self.level), self.x.set(2 * self.x))


def derivatives(function, value):
    """The slope of the last column by forward and by reverse mode, and its curvature."""
    p = ca.MX.sym("p")
    y = function(p)[-1]
    modes = [ca.jtimes(y, p, ca.DM(1), reverse) for reverse in (False, True)]
    return [float(each) for each in ca.Function("derivatives", [p], [*modes, ca.hessian(y, p)[0]])(value)]


def test_an_algebraic_variable_has_its_closed_form_in_every_mode():
    forward, reverse, curvature = derivatives(differentiable(Decay(), "z", "p", stop=1, step=0.5, rtol=1e-9), 0.5)
    assert [forward, reverse] == pytest.approx([0.303265, 0.303265], abs=1e-6)
    assert curvature == pytest.approx(-1.5 * np.exp(-0.5), abs=1e-6)


def test_derivatives_are_right_where_the_plant_is_at_rest():
    function = differentiable(Decay(), "x", "u", params={"u": 0.5}, stop=6, step=6)
    assert derivatives(function, 0.5)[:2] == pytest.approx([2 * (1 - np.exp(-3))] * 2, rel=1e-5)


@pytest.mark.parametrize(
    ("block", "options"),
    [
        (Sampled(start={"level": "steady"}), {"of": ["x", "held", "level"], "wrt": ["gain", "x"], "stop": 2}),
        (plant("am1-sampled"), {"of": ["reactor.S1", "D"], "wrt": ["controller.kp", "reactor.alpha"], "stop": 4}),
    ],
)
def test_clocks_queues_and_tables_act_as_in_the_native_engine(block, options):
    name = "u" if isinstance(block, Sampled) else "S1_in"
    options = options | {"step": 0.25, "inputs": {name: ([0, 0.7, 0.7, 4], [0, 1, 0.2, 3])}, "rtol": 1e-9}
    function = differentiable(block, **options)
    moved = {path: 1.05 * value for path, value in sensitivities(block, **options).params.items()}
    exact = sensitivities(block, params=moved, **options)
    p = ca.MX.sym("p", 2)
    y, slopes = ca.Function("both", [p], [function(p), ca.jacobian(function(p), p)])(list(moved.values()))
    assert y.full() == pytest.approx(np.array(list(exact.result.values())), abs=1e-6)
    assert slopes.full() == pytest.approx(exact.array.reshape(-1, 2), abs=1e-6, rel=1e-6)


def test_opti_finds_the_controls_of_least_effort():
    function = differentiable(Decay(), "x", controls="u", stop=2, step=0.5, rtol=1e-8)
    opti = ca.Opti()
    u = opti.variable(1, 4)
    opti.minimize(ca.sumsqr(u))
    opti.subject_to(function(u)[-1] == 2)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    effects = 2 * np.diff(np.exp(-0.5 * (2 - np.arange(5) / 2)))
    assert opti.solve().value(u) == pytest.approx(effects * (2 - np.exp(-1)) / (effects @ effects), rel=1e-6)


@pytest.mark.parametrize("wrt", ["period", "lag", "switch"])
def test_a_parameter_that_moves_an_event_is_refused(wrt):
    with pytest.raises(ModelError, match="the time of this event depends"):
        differentiable(Sampled(), "x", wrt, stop=1)


def test_state_events_and_transport_delays_are_refused():
    class Relay(Decay):
        y = var(start=0)

        def equations(self):
            yield from super().equations()
            yield der(self.y) == where(self.x > 0.8, 1, 0)

    class Late(Decay):
        y = var()

        def equations(self):
            yield from super().equations()
            yield self.y == delay(self.x, 1)

    with pytest.raises(ModelError, match=r"x > 0\.8: the time of this event depends on a state"):
        differentiable(Relay(), "y", "p", stop=1)
    with pytest.raises(ModelError, match="transport delay"):
        differentiable(Late(), "y", "p", stop=1)
    with pytest.raises(InputError, match="no free input 'p'"):
        differentiable(Decay(), "x", controls="p", stop=1)


def test_a_plant_of_one_state_and_nothing_else_is_differentiable(block):
    decay = block(lambda self: [der(self.x) == -self.k * self.x], k=param(default=1), x=var(start=1))
    run, k = differentiable(decay, "x", "k", times=[3]), ca.MX.sym("k")
    assert float(ca.Function("slope", [k], [ca.jacobian(run(k), k)])(1)) == pytest.approx(-3 * np.exp(-3), rel=1e-5)
