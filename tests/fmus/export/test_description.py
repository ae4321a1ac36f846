"""What an FMU says of itself, and the options of an export."""

import functools
import math
from xml.etree import ElementTree

import pytest
from fmpy.validation import validate_fmu

from plantwire.blocks import Block, Input, InputError, Output, PlantwireWarning, der, every, param, pre, time, var, when
from plantwire.engine import simulate
from plantwire.fmus import FMU, export_fmu
from plantwire.library import plant

DAY = 86400.0


def dependencies(unknowns):
    return {each.variable.name: {known.name for known in each.dependencies} for each in unknowns}


def test_it_is_valid(rig, piped_rig):
    assert validate_fmu(rig.file) == validate_fmu(piped_rig.file) == []


def test_variables_keep_their_paths_units_descriptions_ranges_and_start_values(rig):
    def facts(name):
        v = rig.variables[name]
        return v.causality, v.variability, v.unit, v.start, v.min, v.max, v.description

    assert facts("gain") == ("parameter", "fixed", "1", "2.0", "0.0", "100.0", "of the direct path")
    assert facts("u") == ("input", "continuous", "m", "1.0", "-10.0", None, "what drives it")
    assert facts("held")[:4] == ("output", "discrete", "m", "0.0")
    assert facts("lag.tau")[:4] == ("calculatedParameter", "fixed", "d", None)
    assert facts("z")[:4] == ("local", "continuous", "m", None)
    assert facts("der(level)")[2] == "m/s" and rig.variables["der(level)"].derivative.name == "level"


def test_units_are_defined_by_the_si(built_in, fmi):
    archive = built_in("adm1")[1][fmi]
    units = {each.name: each.baseUnit for each in archive.description.unitDefinitions}

    def si(name):
        unit = units[archive.variables[name].unit]
        return unit.kg, unit.m, unit.s, unit.mol, unit.factor

    assert si("feed.Q") == (0, 3, -1, 0, pytest.approx(1 / DAY))
    assert si("digester.S_IC") == (0, -3, 0, 1, 1000)
    assert si("der(digester.S_ac)") == (1, -3, -1, 0, 1)
    assert si("digester.p_gas_ch4") == (1, -1, -2, 0, 1e5)
    assert archive.variables["digester.k_dis"].causality == "parameter"
    outputs = {each.variable.name for each in archive.description.outputs}
    assert outputs == {"digester.S_ac", "digester.pH", "digester.q_gas_atm"}
    assert float(archive.description.defaultExperiment.stopTime) == 200 * DAY


def test_an_output_depends_on_exactly_what_reaches_it_within_an_instant(piped_rig):
    assert dependencies(piped_rig.description.outputs) == {
        **{name: {"u"} for name in ("direct", "looped", "held", "alarms")},
        **{name: set() for name in ("late", "previous", "echo")},
        "above": {"other"},
        "smooth": {"level"},
    }
    assert dependencies(piped_rig.description.derivatives) == {
        "der(level)": {"level", "u"},
        "der(dose)": {"time"},
        "der(area)": {"time"},
    }
    at_start = dependencies(piped_rig.description.initialUnknowns)
    assert (at_start["echo"], at_start["direct"], at_start["lag.tau"]) == ({"first"}, {"gain", "u"}, {"half"})
    assert at_start["der(level)"] == {"first", "half", "u"}


class Tangle(Block):
    """Loops in series and side by side, chains of events, and a steady start."""

    time_unit = "h"
    a, b, c = Input(default=1), Input(default=2), Input(ge=1)
    k = param(default=2)
    first, second, apart = Output(guess=1), Output(guess=1), Output(guess=1)
    chained, fired, lagging, sampled = Output(start=0), Output(start=0), Output(start=0), Output(start=0)
    x = var(guess=1)
    warm = Input("degC", default=35)

    def equations(self):
        yield [self.first**3 + self.first == self.a, self.second**3 + self.second == self.first + self.b]
        yield self.apart**3 + self.apart == self.c
        yield every(1).do(self.sampled.set(self.b), self.lagging.set(pre(self.a)))
        yield when(self.a > 5).do(self.fired.set(self.sampled))
        yield when(self.fired > time).do(self.chained.set(1))
        yield der(self.x) == self.k * self.b - self.x**2

    def initial_equations(self):
        yield der(self.x) == 0


@pytest.fixture(scope="module")
def tangle(exported):
    return exported(Tangle(), fmi=3, time_unit="model")


def test_dependencies_follow_loops_chains_of_events_and_initial_equations(tangle):
    assert dependencies(tangle.description.outputs) == {
        "first": {"a"},
        "second": {"a", "b"},
        "apart": {"c"},
        "sampled": {"b"},
        "lagging": set(),
        "fired": {"a", "b"},
        "chained": {"a", "b", "time"},
    }
    assert dependencies(tangle.description.initialUnknowns)["x"] == {"k", "b"}


def test_derivatives_at_the_start_pass_through_initial_equations(tangle, instance):
    fmu = instance(tangle).set({"b": 8}).enter()
    assert fmu.get("x") == pytest.approx(4)
    assert fmu.slopes(["x", "der(x)"], {"b": 1}) == pytest.approx([2 / (2 * 4), 0], abs=1e-9)


def test_an_input_without_a_default_is_warned_of_unless_it_is_set(tangle, instance):
    assert tangle.variables["c"].start == "1.0"
    (warning,) = instance(tangle).start().log
    assert "the input c has no default and has not been set, so it starts at 1" in warning
    assert instance(tangle).set({"c": 1}).start().log == []


def test_an_input_whose_default_follows_a_parameter_is_warned_of(exported, block):
    part, k = block(lambda self: [self.y == self.u], u=Input(), y=Output()), param(default=2)
    with pytest.warns(PlantwireWarning, match=r"the default of part\.u follows parameters"):
        exported(block(lambda self: [], k=k, part=type(part)(u=3 * k)))


def test_each_name_of_a_parameter_or_a_state_sets_it(built_in, instance, fmi):
    archive, values = built_in("am1")[1][fmi], {"reactor.kinetics.k1": 30, "reactor.c.S1": 3}
    expected = simulate(plant("am1"), 1, 1, params=values, rtol=1e-10, engine="casadi")["reactor.S1"][-1]
    assert instance(archive).set(values).start().step(DAY).get("reactor.S1") == pytest.approx(expected, rel=1e-7)
    imported = simulate(FMU(archive.file, kind="co-simulation"), DAY, DAY, params=values, engine="casadi")
    assert imported["reactor.S1"] == pytest.approx([3, expected], rel=1e-5)
    run = functools.partial(archive.simulate, "CoSimulation", DAY, DAY, ["reactor.S1"], start_values=values)
    if fmi == 3:
        assert run()["reactor.S1"] == pytest.approx([3, expected], rel=1e-7)
    else:  # FMI 2 lets one name have a start value, and FMPy sets no other
        with pytest.raises(Exception, match=r"could not be set: reactor\.kinetics\.k1, reactor\.c\.S1"):
            run(validate=True)


def test_an_output_that_is_an_alias_is_valid(exported, built_in):
    archive = exported(built_in("am1")[0], fmi=3, outputs=["reactor.c.S1"])
    assert validate_fmu(archive.file) == []
    shown = archive.variables["reactor.c.S1"]
    assert (shown.causality, shown.alias.name) == ("output", "reactor.S1")


def test_a_temperature_has_its_offset(tangle):
    (unit,) = [each.baseUnit for each in tangle.description.unitDefinitions if each.name == "degC"]
    assert (unit.K, unit.factor, unit.offset) == (1, 1, 273.15)


@pytest.mark.parametrize(("option", "unit", "day"), [("model", "d", 1), ("h", "h", 24)])
def test_time_can_be_in_another_unit(exported, rig_block, instance, kind, option, unit, day):
    archive = exported(rig_block(), time_unit=option, params={"u": "300 cm"}, outputs=["lag", "der(level)"])
    assert (archive.variables["time"].unit, archive.variables["der(level)"].unit) == (unit, f"m/{unit}")
    assert {each.variable.name for each in archive.description.outputs} == {"lag.u", "lag.x", "der(level)"}
    last = archive.simulate(kind, day, day, ["level", "der(level)", "ticks"])[-1]
    assert list(last) == pytest.approx([day, 3 - 2 / math.e, 2 / math.e / day, 4], rel=1e-7)


def test_names_and_descriptions_stay_text_in_xml_svg_and_html(wordy_ball, wordy_sheet):
    archive, text = wordy_ball, wordy_sheet.graph.nodes["naïve"]["block"].text
    assert validate_fmu(archive.file) == []
    assert archive.description.modelName == text and "naïve.größe" in archive.variables
    assert archive.variables["naïve.limit"].description == text + "\ufffd"
    page = (archive.folder / "documentation/index.html").read_text("utf-8")
    assert "<b>&amp; " not in page and page.count("&lt;b&gt;&amp;amp; &quot;q&quot;") == 4
    picture = ElementTree.parse(archive.folder / "documentation/diagram.svg")
    assert "naïve" in "".join(picture.getroot().itertext())


def test_the_documentation_has_the_flowsheet_the_time_unit_and_every_variable(rig):
    page = (rig.folder / "documentation/index.html").read_text("utf-8")
    assert 'src="diagram.svg"' in page and "Time is in s" in page
    assert "<td>gain</td><td>1</td><td>2</td><td>&gt; 0, ≤ 100</td><td>of the direct path</td>" in page
    assert [name for name in rig.variables if f"<td>{name}</td>" not in page] == ["time"]


def test_a_block_with_no_states_and_no_units_is_an_fmu_too(exported, block, fmi, kind):
    archive = exported(block(lambda self: [self.y == 3 * time], y=Output()), fmi=fmi)
    assert validate_fmu(archive.file) == []
    assert archive.simulate(kind, 2, 1, ["y"])["y"].tolist() == [0, 3, 6]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fmi": 1}, "fmi is 2 or 3, not 1"),
        ({"platforms": ["window"]}, "no platform 'window'.*Did you mean 'windows'"),
        ({"time_unit": "m"}, "time_unit is 'model' or a unit of time"),
        ({"outputs": ["levle"]}, "no variable 'levle'.*Did you mean 'level'"),
        ({"outputs": ["u"]}, "u is an input or a parameter"),
        ({"outputs": ["der(lag.x)"]}, "derivatives of states only, by their shortest names"),
        ({"params": {"gian": 1}}, "Did you mean 'gain'"),
        ({"params": {"gain": -1}}, "gain must be above 0"),
        ({"rtol": 0}, "rtol must be"),
    ],
)
def test_a_bad_option_is_refused_and_the_old_file_stays(rig_block, tmp_path, options, message):
    (tmp_path / "rig.fmu").write_text("old")
    with pytest.raises(ValueError, match=message):
        export_fmu(rig_block(), tmp_path / "rig.fmu", **options)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("rig.fmu", "old")]


def test_what_cannot_become_an_fmu_is_refused(rig, block, tmp_path):
    with pytest.raises(InputError, match="k has no value"):
        export_fmu(block(lambda self: [self.y == self.k], y=Output(), k=param()), tmp_path / "a.fmu")
    with pytest.raises(InputError, match="whose inside is opaque"):
        export_fmu(FMU(rig.file), tmp_path / "a.fmu")
    with pytest.raises(InputError, match=r"must end in \.fmu"):
        export_fmu(None, tmp_path / "a.zip")
