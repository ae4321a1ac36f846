from pathlib import Path

import fmpy
import pytest


def test_it_writes_an_fmu_with_the_values_outputs_and_time_unit_asked_for(plantwire):
    line = "export am1 --out a.fmu --fmi 3 --set D=0.1 --outputs reactor.S1,reactor.q_M --time-unit model --rtol 1e-9"
    assert plantwire(line) == (0, "", "Wrote a.fmu\n")
    description = fmpy.read_model_description("a.fmu")
    variables = {each.name: each for each in description.modelVariables}
    assert (description.fmiVersion, variables["time"].unit, variables["D"].start) == ("3.0", "d", "0.1")
    assert float(description.defaultExperiment.tolerance) == 1e-9
    rows = fmpy.simulate_fmu("a.fmu", stop_time=500)
    assert rows.dtype.names == ("time", "reactor.S1", "reactor.q_M", "reactor.c.S1")  # FMPy lists aliases too
    mu_max, half = (float(variables[f"reactor.{name}"].start) for name in ("mu1_max", "K_S1"))
    dilution = 0.1 * float(variables["reactor.alpha"].start)
    assert rows["reactor.S1"][-1] == pytest.approx(half * dilution / (mu_max - dilution), rel=1e-6)


def test_it_writes_modelica_text(plantwire):
    assert plantwire("export am1 --out a.mo --set reactor.volume=12.5").status == 0
    text = Path("a.mo").read_text("utf-8")
    assert text.startswith("model AM1Plant") and "12.5" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out a.zip", "must end in .fmu or .mo"),
        ("--out nowhere/a.fmu", "there is no folder nowhere"),
        ("--out a.fmu --fmi 4", "fmi is 2 or 3"),
        ("--out a.fmu --platform linux,amiga", "no platform 'amiga'"),
        ("--out a.mo --fmi 3", "--fmi is for an FMU"),
    ],
)
def test_bad_flags_are_refused_and_nothing_is_written(plantwire, flags, message):
    status, _, err = plantwire(f"export am1 {flags}")
    assert status == 2 and message in err
    assert not list(Path().iterdir())
