"""Each back end answers the calls that it declares, and refuses the others. All callers get their options one way."""

import functools

import numpy as np
import pytest

from plantwire.blocks import Block, InputError, der, param, var
from plantwire.engine import Simulator
from plantwire.engine.simulator import runner_of
from plantwire.studies import calibrate, sensitivities

TIMES = np.array([0.0, 1.0, 2.0])


class Decay(Block):
    rate = param(default=1)
    x = var(start=1)

    def equations(self):
        yield der(self.x) == -self.rate * self.x


@pytest.fixture(scope="module")
def decay(engine):
    return Simulator(Decay(), engine=engine)


@pytest.fixture
def prepared(decay):
    runner, request = runner_of(decay).prepare(times=TIMES, outputs=["x"], rtol=1e-8)
    return runner.engine, request, [runner.model.settable["rate"]]


def test_sensitivities_are_exact_or_refused_with_the_declared_reason(prepared):
    engine, request, rows = prepared
    if engine.why_no_sensitivities:
        with pytest.raises(NotImplementedError, match=engine.why_no_sensitivities):
            engine.sensitivities(request, rows, [1.0])
    else:
        _, derivatives = engine.sensitivities(request, rows, [1.0])
        assert derivatives[:, 0, 0] == pytest.approx(-TIMES * np.exp(-TIMES), abs=1e-6)


def test_only_an_engine_with_lanes_makes_a_batch(prepared):
    (engine, request, rows), rates, out = prepared, np.array([[1.0], [3.0]]), np.empty((1, 2, 3))
    if engine.has_lanes:
        assert not engine.batch(request, rows, rates, out).run()
        assert out[0] == pytest.approx(np.exp(-rates * TIMES), abs=1e-6)
    else:
        with pytest.raises(NotImplementedError, match="no vector lanes"):
            engine.batch(request, rows, rates, out)


def test_only_an_engine_with_dense_output_samples_inside_its_steps(prepared):
    engine, request, _ = prepared
    if engine.has_dense_output:
        ((times, values),) = engine.samples(request, 4)
        assert len(times) > 4 * len(TIMES) and values[:, 0] == pytest.approx(np.exp(-times), abs=1e-6)
    else:
        with pytest.raises(NotImplementedError, match="no dense output"):
            engine.samples(request, 4)


@pytest.mark.parametrize("option", ["rtol", "atol", "max_step"])
def test_runs_ensembles_and_studies_refuse_a_bad_option_in_the_same_words(decay, option):
    calls = [
        functools.partial(decay.run, 1),
        functools.partial(decay.run_many, 1, params={"rate": [1, 2]}),
        functools.partial(sensitivities, decay, stop=1),
        functools.partial(calibrate, decay, {"x": (TIMES, np.exp(-TIMES))}, ["rate"]),
    ]
    for call in calls:
        with pytest.raises(InputError, match=f"^{option} must be .* but is -1"):
            call(**{option: -1})
