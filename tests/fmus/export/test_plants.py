"""Whole plants as FMUs, against the casadi engine, published values and closed forms."""

import contextlib
import itertools
import json
import re

import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from scipy.integrate import solve_ivp

from plantwire.blocks import Block, Input, Output, PlantwireWarning, delay, der, discrete, param, sqrt, var, when, where
from plantwire.engine import read_table, simulate
from plantwire.engine.requests import duration, variable_paths
from plantwire.library import PLANTS

DAY = 86400.0


def columns(rows, names):
    return np.column_stack([rows[name] for name in names])


def deviation(found, expected):
    """The largest, relative to each variable's own largest value."""
    assert (np.isnan(found) == np.isnan(expected)).all()
    return np.nanmax(np.abs(found - expected) / (np.abs(np.nan_to_num(expected)).max(axis=0) + 1e-9))


@pytest.mark.parametrize("name", PLANTS)
def test_a_built_in_plant_is_valid_and_matches_the_casadi_engine_in_every_variable(built_in, name):
    model, archives = built_in(name)
    stop, seconds = duration(model, "stop", model.block.experiment.stop), model.time_unit.scale
    paths = list({entry[1:]: path for path in variable_paths(model) if (entry := model.entry(path))}.values())
    step = stop / (2000 if name == "adm1" else 80)  # FMPy's solver gives up after 500 steps between two rows
    stop = min(stop, 200 * step)
    expected = columns(simulate(model, stop, step, engine="casadi", rtol=1e-10, atol=1e-13), paths)
    for archive in archives.values():
        assert validate_fmu(archive.file) == []
        for kind in ("CoSimulation", "ModelExchange"):
            rows = archive.simulate(kind, stop * seconds, step * seconds, paths)
            assert deviation(columns(rows, paths), expected) < 1e-5


def test_adm1_meets_the_bsm2_reference(built_in, instance, data, fmi):
    """FMI 2 takes each input with its slope. FMI 3 has no slopes, and takes the mean over each step."""
    reference = json.loads((data / "bsm2_digester_reference.json").read_text())["result"]
    table = read_table(data / "bsm2_digester_influent_15min.csv.gz")
    fmu = instance(built_in("adm1")[1][fmi]).start(tolerance=1e-6)
    names = [name for name, each in fmu.archive.variables.items() if each.causality == "input"]
    feed, inputs = columns(table, [name.removeprefix("feed.") for name in names]), fmu.references(names)
    parts = 1 if fmi == 2 else 2
    for now, then in itertools.pairwise(feed[:4800]):
        for k in range(parts):
            if fmi == 2:
                fmu.raw.setReal(inputs, now)
                fmu.raw.setRealInputDerivatives(inputs, [1] * len(inputs), (then - now) / 900)
            else:
                fmu.raw.setFloat64(inputs, now + (then - now) * (k + 0.5) / parts)
            fmu.step(900 / parts)
    assert {name: fmu.get(f"digester.{name}") for name in reference} == pytest.approx(reference, rel=3e-4, abs=1e-20)


def test_the_derivatives_of_adm1_agree_with_differences_and_with_its_dependencies(built_in, instance):
    archive = built_in("adm1")[1][3]
    # Equal carbon or nitrogen contents cancel, which would hide a dependency.
    contents = [name for name in archive.variables if re.match(r"digester\.[CN]_", name)]
    fmu = (
        instance(archive, "ModelExchange").set({name: 0.01 + 1e-3 * k**0.5 for k, name in enumerate(contents)}).start()
    )
    fmu.raw.enterContinuousTimeMode()
    rates = [each.variable.name for each in archive.description.derivatives]
    declared = [{known.name for known in each.dependencies} for each in archive.description.derivatives]
    for known in [*(rate[4:-1] for rate in rates), "feed.Q"]:
        value = fmu.get(known)
        exact, h = np.array(fmu.slopes([*rates, "digester.pH"], {known: 1})), 1e-6 * (value or 1e-2)
        above, below = (np.array(fmu.set({known: value + s}).get(*rates, "digester.pH")) for s in (h, -h))
        fmu.set({known: value})
        rounding = 1e-14 * np.maximum(np.abs(above), 1e-3) / h
        assert (np.abs(exact - (above - below) / (2 * h)) <= 1e-5 * np.abs(exact) + rounding).all()
        assert [known in each for each in declared] == (exact[:-1] != 0).tolist()


@pytest.fixture(scope="module")
def two_stage(built_in):
    model, archives = built_in("two-stage")
    paths = model.block.experiment.plot
    return archives[2], paths, columns(simulate(model, 40, 1, engine="casadi", rtol=1e-10, atol=1e-12), paths)


def test_libcosim_runs_two_stage_to_the_same_result(two_stage):
    pytest.importorskip("libcosimpy")
    from libcosimpy.CosimExecution import CosimExecution
    from libcosimpy.CosimObserver import CosimObserver
    from libcosimpy.CosimSlave import CosimLocalSlave

    archive, paths, expected = two_stage
    execution, observer = CosimExecution.from_step_size(int(DAY) * 10**9), CosimObserver.create_last_value()
    slave = execution.add_local_slave(CosimLocalSlave(archive.file, "plant"))
    execution.add_observer(observer)
    rows = []
    for _ in expected[1:]:
        assert execution.step()
        rows.append(observer.last_real_values(slave, [archive.variables[path].valueReference for path in paths]))
    assert deviation(np.array(rows), expected[1:]) < 1e-5


def test_a_c_program_runs_two_stage_to_the_same_result(two_stage, c_importer):
    archive, paths, expected = two_stage
    assert deviation(c_importer(archive, DAY, 40, paths), expected) < 1e-8


class HigherIndex(Block):
    """A pendulum, two tanks with one level, and a model that is asked for the feed that gives a wanted level."""

    x, y = var(start=1), var(start=0)
    vx, vy = var(start=0), var(start=0)
    pull = var()
    left, right, between = var(start=1), var(), var()
    wanted, level, feed = Input(default=1), var(), Output()

    def equations(self):
        yield [der(self.x) == self.vx, der(self.y) == self.vy, self.x**2 + self.y**2 == 1]
        yield [der(self.vx) == -self.pull * self.x, der(self.vy) == -self.pull * self.y - 9.81]
        yield [2 * der(self.left) == -self.between, der(self.right) == self.between - self.right]
        yield self.left == self.right
        yield [3 * der(self.level) == self.feed - self.level, self.level == self.wanted]


@pytest.fixture(scope="module")
def higher_index(exported, fmi):
    with pytest.warns(PlantwireWarning, match=r"has der\(wanted\) among its inputs"):
        return exported(HigherIndex(), fmi=fmi)


def test_a_pendulum_and_coupled_tanks_run_and_keep_their_constraints(higher_index, kind):
    assert validate_fmu(higher_index.file) == []
    rows = higher_index.simulate(kind, 3, 0.1, ["x", "y", "left", "right", "between"])
    swing = solve_ivp(
        lambda t, s: [s[1], -9.81 * np.sin(s[0])], (0, 3.1), [np.pi / 2, 0], t_eval=rows["time"], rtol=1e-11, atol=1e-11
    )
    assert rows["x"] == pytest.approx(np.sin(swing.y[0]), abs=1e-6)
    assert rows["x"] ** 2 + rows["y"] ** 2 == pytest.approx(1, abs=1e-9)
    level = np.exp(-rows["time"] / 3)
    assert columns(rows, ["left", "right", "between"]) == pytest.approx(np.outer(level, [1, 1, 2 / 3]), rel=1e-7)


def test_an_inverse_model_takes_the_slope_of_its_input_as_another_input(higher_index, instance, kind):
    fmu = instance(higher_index, kind).start()
    assert fmu.set({"wanted": 2, "der(wanted)": 0.5}).get("feed") == pytest.approx(3.5)
    assert fmu.slopes(["feed"], {"der(wanted)": 1}) == pytest.approx([3])
    if kind == "CoSimulation":
        assert fmu.step(1).get("level", "feed") == pytest.approx([2.5, 4])
    else:
        fmu.raw.enterContinuousTimeMode()
        fmu.raw.setTime(0.1)
        assert fmu.set({"der(wanted)": 1}).get("level", "feed") == pytest.approx([2, 5])


class Hybrid(Block):
    """A ball, a tank that runs empty, a delayed feedback, and a delayed jump."""

    h, v, bounces = var(start=1), var(start=0), discrete(start=0)
    water, x, arrived = var(start=1), var(start=1), var(start=0)
    lag = param(default=1)

    def equations(self):
        yield [der(self.h) == self.v, der(self.v) == -2]
        yield when(self.h < 0).do(self.v.set(-0.8 * self.v), self.bounces.set(self.bounces + 1))
        yield der(self.water) == where(self.water > 0.01, -sqrt(self.water), 0)
        yield der(self.x) == -delay(self.x, self.lag)
        yield der(self.arrived) == delay(self.bounces, 0.3)


def test_state_events_and_delayed_feedback_follow_their_closed_forms(exported, fmi, kind):
    archive = exported(Hybrid(), fmi=fmi)
    names = ["h", "bounces", "water", "x", "arrived"]
    last = archive.simulate(kind, 3, 3, names)[-1]
    exact = [0.4 * 1.28 - 0.4**2, 2, 0.01, -1 / 6, 1.7 + 0.1]
    assert [last[name] for name in names] == pytest.approx(exact, abs=1e-7)
    assert (archive.folder / "modelDescription.xml").read_text().count('reinit="true"') == 1


@pytest.mark.parametrize("stop", [None, 1e30])
def test_every_bounce_is_placed_exactly_where_the_stop_time_is_far_or_not_given(exported, block, instance, stop):
    def equations(self):
        yield [der(self.h) == self.v, der(self.v) == -2]
        yield when(self.h < 0).do(self.v.set(-self.v))

    fmu = instance(exported(block(equations, h=var(start=1), v=var(start=0)))).start(tolerance=None, stop=stop)
    assert [fmu.step(10.0).get("h") for _ in range(20)] == pytest.approx([1] * 20, abs=1e-9)


class Faulty(Block):
    """Each parameter switches a fault on."""

    relay, drain, blaze = param(default=0), param(default=0), param(default=0)
    x, level, y = var(start=1), var(start=1, ge=0), var(start=1)

    def equations(self):
        yield der(self.x) == self.relay * where(self.x > 0, -1, 1)
        yield [der(self.level) == -self.drain, der(self.y) == self.blaze * self.y**2]


@pytest.fixture(scope="module")
def faulty(exported):
    return exported(Faulty(), fmi=3)


@pytest.mark.parametrize(
    ("fault", "kind", "message"),
    [
        ("relay", "CoSimulation", "at t = 1 s: Faulty: in x > 0: the condition switches back and forth"),
        ("relay", "ModelExchange", "at t = 1 s: Faulty: in x > 0: the condition switches back and forth"),
        ("drain", "CoSimulation", "at t = 1 s: Faulty: level must be at least 0"),
        ("drain", "ModelExchange", "at t = 1.5 s: Faulty: level must be at least 0"),
        ("blaze", "CoSimulation", "at t = 1 s: no step is short enough"),
    ],
)
def test_a_fault_of_the_model_is_named_in_the_log(faulty, fault, kind, message):
    log = []
    with contextlib.suppress(FMICallException):
        faulty.simulate(
            kind, 3, 0.75, ["x"], start_values={fault: 1}, logger=lambda *said: log.append(said[-1].decode())
        )
    (said,) = log
    assert message in re.sub(r"t = (\S+)", lambda match: f"t = {float(match[1]):.5g}", said)


@pytest.mark.parametrize("seed", range(2))
def test_random_jumps_of_inputs_on_and_off_ticks_give_what_a_run_gives(piped_rig, rig_block, instance, seed):
    random = np.random.default_rng(seed)
    times = np.append(0, np.sort(random.choice(np.arange(1, 48), 20, replace=False))) / 12
    feeds = {"u": random.uniform(0, 3, len(times)), "other": random.uniform(-1, 1, len(times))}
    paths = ["level", "z", "above", "held", "late", "previous", "alarms", "ticks", "dose", "area", "echo"]
    inputs = {name: (times, values) for name, values in feeds.items()}
    run = simulate(
        rig_block(piped=True), times=times, inputs=inputs, hold=True, engine="casadi", rtol=1e-10, atol=1e-12
    )

    fmu, rows = instance(piped_rig).set({name: values[0] for name, values in feeds.items()}).start(), []
    for k, time in enumerate(times):
        fmu.step(time * DAY - fmu.time).get(*paths)
        rows.append(fmu.set({name: values[k] for name, values in feeds.items()}).get(*paths))
    assert deviation(np.array(rows), columns(run, paths)) < 1e-7

    # To FMPy a repeated time is a jump.
    stairs = [np.repeat(times, 2)[1:] * DAY, *(np.repeat(values, 2)[:-1] for values in feeds.values())]
    signals = np.rec.fromarrays(stairs, names=["time", *feeds])
    found = piped_rig.simulate("ModelExchange", times[-1] * DAY, DAY / 12, paths, input=signals)
    assert deviation(columns(found[np.rint(times * 12).astype(int)], paths), columns(run, paths)) < 1e-6
