import math
import re
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from plantwire.blocks import Block, InputError, ModelError, Output, PlantwireWarning, connect, der, param, var
from plantwire.compose import Flowsheet, check, draw, flatten, to_modelica
from plantwire.engine import SimulationError, Simulator, simulate
from plantwire.fmus import FMU, export_fmu
from plantwire.fmus.importing.model_exchange import ModelExchange
from plantwire.library import Constant
from plantwire.studies import linearise, sensitivities, steady_state

KINDS = ["model-exchange", "co-simulation"]
pytestmark = pytest.mark.filterwarnings("error")


def run(block, *args, **options):
    return simulate(block, *args, engine="casadi", **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fmi", [2, 3])
def test_parameters_start_values_and_tables_reach_the_fmu_in_its_units(exported, fmi, kind):
    block = FMU(exported("lag", fmi), kind=kind, time_unit="h", tau="30 min", start={"x": "200 cm"})
    result = run(block, 2, 0.25, params={"gain": 3}, inputs={"u": (["0 h", "120 min"], ["0 m", "200 cm"])})
    t = result.time
    assert result["x"] == pytest.approx(3 * (t - 0.5) + 3.5 * np.exp(-2 * t), rel=2e-5)
    assert result.units["x"] == "m"


def test_the_default_experiment_is_the_fmus(meter):
    result = run(FMU(meter))
    assert result.time.tolist() == [0, 2, 4, 6, 8, 10]
    assert result["volume"] == pytest.approx(result.time)


def test_model_exchange_stops_at_each_state_event(meter):
    result = run(FMU(meter, dose=3), 10, 5)
    assert result["batches"].tolist() == [0, 1, 3]
    assert result["volume"] == pytest.approx([0, 2, 1])
    assert [each.time for each in result.events] == pytest.approx([1.5, 3, 4.5, 6, 7.5, 9], abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fmi", [2, 3])
def test_a_row_at_a_tick_holds_the_values_after_it(exported, fmi, kind):
    block = FMU(exported("sampled", fmi), kind=kind, time_unit="d", period="1/3 d")
    result = run(block, 2, 1 / 6, inputs={"u": ([0, 2], [0, 2])}, rtol=1e-4)
    assert result["y"] == pytest.approx(1 - np.arange(13) // 2 / 3, abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_columns_for_integers_and_booleans_are_held(meter, kind):
    inputs = {"gear": ([0, 3, 10], [1, 4, 4]), "open": ([0, 7, 10], [True, False, False])}
    result = run(FMU(meter, kind=kind, dose=30), 10, 5, inputs=inputs)
    assert result["volume"] == pytest.approx([0, 11, 19])
    assert result["half_full"].tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("params", "message"), [({"gear": 1.5}, "gear must be a whole number"), ({"open": 0.5}, "open must be 0 or 1")]
)
def test_a_fraction_is_never_rounded_into_an_integer(meter, params, message):
    with pytest.raises(SimulationError, match=message):
        run(FMU(meter), params=params)


def test_enumerations_and_strings_are_set_by_the_constructor(meter):
    result = run(FMU(meter, mode="fast", label="tank"))
    assert (result["seen.mode"][0], result["seen.letters"][0]) == (2, 4)
    with pytest.raises(InputError, match="mode is one of slow and fast"):
        FMU(meter, mode="quick")


def test_units_go_by_their_definitions_with_offsets_and_differences(meter):
    sheet = Flowsheet(time_unit="min")
    source = sheet.add("source", Constant(value=0.06, unit="m3/min"))
    part = sheet.add("part", FMU(meter, params={"oil.temperature": "300 K", "oil.rise[1]": "7 K"}, dose="1 m3"))
    sheet.connect(source.y, part.flow)
    sheet.connect(part.volume, sheet.add("metered", Output("m3")))
    result = run(sheet, 2, 1)
    assert result["metered"] == pytest.approx([0, 0.06, 0.12])
    assert (result["part.seen.temperature"][0], result["part.seen.rise"][0]) == pytest.approx((26.85, 7))


def test_units_that_do_not_match_are_refused(meter):
    sheet = Flowsheet()
    sheet.connect(sheet.add("source", Constant(value=1, unit="kg")).y, sheet.add("part", FMU(meter)).flow)
    with pytest.raises(ModelError, match="units do not match"):
        flatten(sheet)


def test_an_undefined_unit_is_reported(meter, edited):
    with pytest.warns(PlantwireWarning, match="'LitersPerSec' in base units"):
        FMU(edited(meter, {'<Unit name="LitersPerSec">.*?</Unit>': ""}))


def test_clock_gives_the_unit_of_an_fmu_that_does_not_say(meter, exported):
    assert run(FMU(meter, clock="d", time_unit="h"), 48, 24)["seen.time"].tolist() == [0, 1, 2]
    with pytest.raises(InputError, match="says that its time is in s"):
        FMU(exported("lag"), clock="d")


@pytest.mark.parametrize("kind", KINDS)
def test_the_fmus_own_start_time_is_time_zero(meter, edited, kind):
    with pytest.warns(PlantwireWarning, match="starts at 4 s"):
        block = FMU(edited(meter, {'startTime="0"': 'startTime="4"'}), kind=kind)
    assert run(block)["seen.time"].tolist() == [4, 6, 8, 10]


def test_a_parameter_follows_its_parents_and_dotted_names_are_attributes(meter):
    class Plant(Block):
        size = param("m3", default=0.004)
        part = FMU(meter, dose=size)
        clock = Output()

        def equations(self):
            yield connect(self.part.seen.time, self.clock)

    result = run(Plant(), 9, 9, params={"size": 0.002})
    assert (result["part.batches"][-1], result["clock"][-1]) == (4, 9)
    with pytest.raises(AttributeError, match=re.escape("Did you mean 'seen.time'?")):
        _ = Plant.part.seen.tim


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"dos": 1}, InputError, "Did you mean 'dose'"),
        ({"dose": -1}, ModelError, "at least 0 l"),
        ({"kind": "cosimulation"}, InputError, "Did you mean 'co-simulation'"),
        ({"communication_step": 0}, InputError, "above 0"),
        ({"start": {"batches": 1}}, ModelError, "computes batches"),
        ({"start": {"volume": "steady"}}, ModelError, "finds its own start"),
        ({"start": "steady"}, ModelError, "finds its own start"),
    ],
)
def test_what_the_fmu_cannot_take_is_refused(meter, keywords, error, message):
    with pytest.raises(error, match=message):
        flatten(FMU(meter, **keywords))


@pytest.mark.parametrize("kind", KINDS)
def test_a_failure_gives_the_fmus_message_and_keeps_the_rows(meter, kind):
    with pytest.raises(SimulationError, match=r"meter\.fmu failed in fmi2\w+: the gear broke at 5 s") as caught:
        run(FMU(meter, kind=kind, fail_at=5))
    assert caught.value.result["volume"] == pytest.approx([0, 2, 4])


@pytest.mark.parametrize("kind", KINDS)
def test_an_fmu_may_end_the_run(meter, kind):
    with pytest.raises(SimulationError, match="ended the run of its own accord") as caught:
        run(FMU(meter, kind=kind, end_at=6))
    assert caught.value.result.time.tolist() == [0, 2, 4, 6]
    assert len(run(FMU(meter, kind=kind, end_at=10)).time) == 6


def test_a_rate_that_is_no_number_ends_the_run_quietly(exported, capfd):
    with pytest.raises(SimulationError, match=r"lag2\.fmu") as caught:
        run(FMU(exported("lag"), u=1e300, gain=1e300), "1 h")
    assert caught.value.time == 0
    assert not "".join(capfd.readouterr())


@pytest.mark.parametrize("e", [0.01, 0.8])
def test_a_ball_whose_bounces_pile_up_ends_the_run_unless_it_comes_to_rest(exported, e):
    with pytest.raises(SimulationError, match="its events pile up") as caught:
        run(FMU(exported("ball"), e=e), 10, 1)
    assert caught.value.time == pytest.approx(math.sqrt(2 / 9.81) * (1 + e) / (1 - e), abs=0.01)
    assert run(FMU(exported("ball"), e=e, rest=0.01), 10, 10)["h"] == pytest.approx([1, 0], abs=1e-9)


def test_ctrl_c_inside_the_solver_is_not_lost(meter, monkeypatch):
    write = ModelExchange._write_derivatives
    monkeypatch.setattr(
        ModelExchange, "_write_derivatives", lambda *given: (signal.raise_signal(signal.SIGINT), write(*given))
    )
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        run(FMU(meter))
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_a_refused_instance_gives_the_fmus_reason(meter, edited):
    with pytest.raises(SimulationError, match="the GUID other is not mine"):
        run(FMU(edited(meter, {'guid="meter"': 'guid="other"'})))


def test_an_fmu_with_one_step_length_is_a_sampled_block(meter, edited):
    even = edited(meter, {'canHandleVariableCommunicationStepSize="true"': ""})
    result = run(FMU(even, kind="co-simulation"), 6, 1.5, inputs={"flow": ([0, 6], [0, 6])})
    assert result["seen.steps"].tolist() == [0, 0, 1, 2, 3]
    assert result["volume"] == pytest.approx([0, 0, 0, 4, 12])


def test_a_fixed_step_holds_the_inputs_from_its_start(meter):
    result = run(FMU(meter, kind="co-simulation", communication_step=1), 4, 2, inputs={"flow": ([0, 4], [0, 4])})
    assert result["volume"].tolist() == [0, 1, 6]


def test_an_fmu_for_one_instance_gets_a_library_for_each(meter, edited):
    single = FMU(edited(meter, {"<ModelExchange ": '<ModelExchange canBeInstantiatedOnlyOncePerProcess="true" '}))
    sheet = Flowsheet()
    sheet.add("a", single), sheet.add("b", single)
    result = run(sheet, 1, 1, params={"b.flow": 2})
    assert [result[f"{part}.seen.instances"][0] for part in "ab"] == [1, 1]
    assert [result[f"{part}.volume"][1] for part in "ab"] == pytest.approx([1, 2])


def test_threads_share_a_simulator(exported):
    simulator = Simulator(FMU(exported("lag"), u=1))
    with ThreadPoolExecutor(4) as pool:
        ends = list(pool.map(lambda gain: simulator.run("1 h", params={"gain": gain})["x"][-1], range(1, 9)))
    assert ends == pytest.approx(np.arange(1, 9) * (1 - math.exp(-1)), rel=1e-5)


def test_an_ensemble_runs_one_by_one_and_knows_which_fmu_made_its_checkpoint(meter, tmp_path):
    options = {"params": {"flow": [1, 2, 3]}, "outputs": ["volume"], "checkpoint": tmp_path / "runs"}
    assert Simulator(FMU(meter), engine="casadi").run_many(**options)["volume"][:, -1] == pytest.approx([10, 20, 30])
    with pytest.raises(InputError, match="equations"):
        Simulator(FMU(meter, kind="co-simulation"), engine="casadi").run_many(**options)


def test_sensitivities_fall_back_on_differences_openly(exported):
    with pytest.warns(PlantwireWarning, match="opaque, so the sensitivities are finite differences"):
        found = sensitivities(FMU(exported("lag"), u=1), of=["x"], wrt=["gain", "tau", "x"], stop="1 h", step="1 h")
    expected = [1 - math.exp(-1), -math.exp(-1), math.exp(-1)]
    assert [found["x", each][-1] for each in ("gain", "tau", "x")] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "use",
    [
        steady_state,
        to_modelica,
        lambda block: linearise(block, inputs=["flow"], outputs=["volume"]),
        lambda block: flatten(block).dae,
        lambda block: export_fmu(block, "again.fmu"),
    ],
)
def test_what_needs_equations_refuses_an_fmu(meter, use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"needs the plant's equations, but it is meter\.fmu"):
        use(FMU(meter))


def test_the_derivative_of_an_fmus_output_is_refused(meter, block):
    plant = block(lambda self: [self.rate == der(self.part.volume)], part=FMU(meter), rate=var())
    with pytest.raises(ModelError, match=r"derivative of part\.volume is needed"):
        flatten(plant)


def test_check_says_what_it_cannot_see_and_the_drawing_has_the_wires(meter):
    sheet = Flowsheet()
    a, b = sheet.add("a", FMU(meter)), sheet.add("b", FMU(meter))
    sheet.connect(b.gear, a.seen.steps)
    assert "leave out meter.fmu" in str(check(sheet))
    assert list(sheet.graph.edges()) == [("a", "b")]
    assert ">a<" in draw(sheet).svg
