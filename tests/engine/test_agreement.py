"""The engines share no code, so each checks the other: on random plants with events, and step by step."""

import random

import numpy as np
import pytest

from plantwire.blocks import Block, Input, clip, delay, der, discrete, every, param, pre, sin, time, var, when, where
from plantwire.compose import flatten
from plantwire.engine import Simulator
from plantwire.engine.runner import Runner

SIZE = 3
TIGHT = {"rtol": 1e-9, "atol": 1e-11}


def random_plant(rng):
    """Stable lags that drive one another through randomly chosen samplers, relays, switches, loops and delays."""

    def equations(m):
        pick = random.Random(seed).choice
        xs = [m.x[k] for k in range(SIZE)]
        for k, x in enumerate(xs):
            other, held, relay, z = pick(xs[:k] or [m.u]), m.held[k], m.relay[k], m.z[k]
            seen = pick([other, other + m.u, delay(other, m.lag[k]), m.held[pick(range(SIZE))]])
            yield pick([z == seen, z**3 + z == 2 * seen, z == clip(2 * seen, -0.5, 0.5)])
            switched = pick([other > m.level[k], sin(3 * time) > m.level[k], (time > m.lag[k]) & (m.u < m.level[k])])
            yield der(x) == m.rate[k] * (relay - x) + 0.2 * z + 0.2 * held + where(switched, 0.3, -0.1)
            sample = pick([x, z, pre(m.held[pick(range(SIZE))]) / 2 + other])
            yield every(m.period[k], offset=m.offset[k]).do(held.set(sample, after=pick([0, m.lag[k], m.period[k]])))
            yield when(x > 0.4).do(relay.set(-1, after=pick([0, m.lag[k]])))
            yield when(x < -0.4).do(relay.set(1), *pick([[], [x.set(-0.3)]]))

    seed = rng.random()
    members = {name: param(over=SIZE, default=1) for name in ("rate", "lag", "level", "period", "offset")}
    members |= {"x": var(over=SIZE, start=0), "z": var(over=SIZE), "u": Input()}
    members |= {"held": discrete(over=SIZE, start=0), "relay": discrete(over=SIZE, start=1)}
    return flatten(type("plant", (Block,), {"equations": equations, **members})())


def random_run(rng):
    draws = {
        "rate": lambda: rng.uniform(0.8, 3),
        "lag": lambda: rng.choice([0.1, 1 / 3, 0.9, rng.uniform(0.1, 1)]),
        "level": lambda: rng.uniform(-0.3, 0.3),
        "period": lambda: rng.choice([0.1, 0.3, 1 / 3, rng.uniform(0.1, 1)]),
        "offset": lambda: rng.choice([0, 0.2, rng.uniform(0, 1)]),
    }
    times = [0, *sorted(rng.choice([0.9, 0.9, 2, rng.uniform(0, 4)]) for _ in range(2)), 4]
    return {
        "params": {f"{name}.{k}": draw() for name, draw in draws.items() for k in range(SIZE)},
        "inputs": {"u": (times, [rng.uniform(-1, 1) for _ in times])},
        "hold": rng.random() < 0.5,
        "stop": 4,
        "step": rng.choice([0.1, 1 / 3, 4]),
    }


def assert_agreement(seed, runs):
    rng = random.Random(seed)
    model = random_plant(rng)
    simulators = [Simulator(model, engine=name) for name in ("native", "casadi")]
    for number in range(runs):
        options = random_run(rng)
        results = [each.run(**options, **TIGHT) for each in simulators]
        rows = [np.hstack([each[name] for name in ("x", "z", "held", "relay")]) for each in results]
        assert np.abs(rows[0] - rows[1]).max() < 1e-5, (seed, number)
        events = [sorted(each.events, key=lambda event: (event[1:], event.time)) for each in results]
        assert [each[1:] for each in events[0]] == [each[1:] for each in events[1]], (seed, number)
        assert [each.time for each in events[0]] == pytest.approx([each.time for each in events[1]], abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_engines_agree_on_a_random_plant_with_events(seed):
    assert_agreement(seed, runs=2)


class Driven(Block):
    u = Input(default=0)
    x, echo = var(start=0), var()
    ticks, late, passed = (discrete(start=0) for _ in range(3))

    def equations(self):
        yield [der(self.x) == self.u, self.echo == delay(self.u, 1)]
        yield every(1).do(self.ticks.set(self.ticks + 1), self.late.set(self.u, after=1.25))
        yield when(self.u > 2).do(self.passed.set(time))


def test_a_stepper_takes_inputs_on_its_way_and_goes_back_to_a_saved_state(engine):
    runner, request = Runner(Driven(), engine=engine).prepare(stop=5)
    stepper = runner.engine.stepper(request)

    def read():
        return stepper.read(("x", "echo", "ticks", "late", "passed")).tolist()

    assert stepper.advance(1, through=False) is None
    assert read() == [0, 0, 1, 0, 0] and stepper.upcoming() == 1
    stepper.set_inputs([0], [3], [2])
    stepper.advance(1)
    assert read() == [0, 0, 2, 0, 1] and stepper.upcoming() == 1.25
    stepper.advance(1.5)
    saved = stepper.save()
    stepper.advance(2.5)
    first, report = read(), stepper.report()
    assert first == pytest.approx([6.75, 4, 3, 3, 1])
    for _ in range(2):
        stepper.restore(saved)
        stepper.set_inputs([0], [0], [0])
        stepper.advance(2.75)
        assert read() == pytest.approx([1.75, 0, 3, 3, 1])
    stepper.restore(saved)
    stepper.advance(2.5)
    assert (read(), stepper.report()) == (first, report)
