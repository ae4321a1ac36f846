import json

import pytest

from plantwire.library.papers import STUDIES, load


@pytest.mark.parametrize("name", STUDIES)
def test_each_study_has_claims_and_figures_that_its_scenarios_can_serve(name):
    study = load(name)
    needs = {scenario for each in (*study.claims, *study.figures) for scenario in each.needs}
    assert set(study.scenarios) <= {each.name for each in study.figures}
    assert study.name == name and study.claims and study.figures and needs <= set(study.scenarios)


def test_json_has_only_the_results_and_figures_go_to_their_folder(plantwire, tmp_path):
    chosen = "--scenario isothermal,isothermal_open_loop --set 'x0=[1, 0.5]'"
    status, out, err = plantwire(f"reproduce passivity-control {chosen} --json --figures {tmp_path}/new")
    results = json.loads(out)
    assert status == 0 and list(results) == ["isothermal", "isothermal_open_loop"]
    assert results["isothermal"].keys() == {"setup", "metrics", "checkpoints"}
    assert results["isothermal"]["setup"]["x0"] == [1, 0.5] and "rtol" not in results["isothermal"]["setup"]
    files = sorted((tmp_path / "new").iterdir())
    assert [each.stem for each in files] == [f"passivity-control-{name}" for name in results] and str(files[0]) in err


def test_a_false_claim_is_a_finding_and_no_failure(plantwire, tmp_path):
    status, out, _ = plantwire("reproduce two-stage-digester --scenario literal_gradient")
    assert status == 0 and "FAILS: COD ends at 24.84 g/L" in out and "D2 never saturates" not in out
    assert (tmp_path / "figures" / "two-stage-digester-literal_gradient.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("flag", ["--json", "--no-figures"])
def test_figures_can_be_left_out(plantwire, tmp_path, flag):
    status, _, err = plantwire(f"reproduce am1-strategies --scenario constant_input {flag}")
    assert (status, err) == (0, "") and not list(tmp_path.iterdir())


def test_results_stand_where_the_usual_folder_cannot_be_made(plantwire, tmp_path):
    (tmp_path / "figures").write_text("mine")
    status, out, err = plantwire("reproduce am1-strategies --scenario constant_input")
    assert status == 0 and "HOLDS" in out and "figures are not saved" in err
    assert (tmp_path / "figures").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("passivity", "Did you mean 'passivity-control'"),
        ("passivity-control --scenario tank", "Did you mean 'tanks'"),
        ("passivity-control --scenario ''", "no scenario ''"),
        ("passivity-control --set gama=1", "Did you mean 'gamma'"),
        ("passivity-control --set t_end=soon", "t_end takes a finite number"),
        ("passivity-control --figures a --no-figures", "not both"),
        (f"passivity-control --figures {__file__}", "cannot make the folder"),
    ],
)
def test_bad_input_is_named(plantwire, arguments, message):
    status, out, err = plantwire(f"reproduce {arguments}")
    assert (status, out) == (2, "") and message in err
