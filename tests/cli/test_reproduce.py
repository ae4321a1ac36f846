import json

import pytest

from plantwire.library.papers import STUDIES, load


@pytest.mark.parametrize("name", STUDIES)
def test_each_study_has_claims_and_figures_that_its_scenarios_can_serve(name):
    study = load(name)
    needs = {scenario for each in (*study.claims, *study.figures) for scenario in each.needs}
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
    status, out, _ = plantwire(f"reproduce two-stage-digester --scenario literal_gradient --figures {tmp_path}")
    assert status == 0 and "FAILS: COD ends at 24.84 g/L" in out and "D2 never saturates" not in out
    assert (tmp_path / "two-stage-digester-literal_gradient.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("passivity", "Did you mean 'passivity-control'"),
        ("passivity-control --scenario tank", "Did you mean 'tanks'"),
        ("passivity-control --scenario ''", "no scenario ''"),
        ("passivity-control --set gama=1", "Did you mean 'gamma'"),
        ("passivity-control --set t_end=soon", "t_end takes a finite number"),
        (f"passivity-control --figures {__file__}", "cannot make the folder"),
    ],
)
def test_bad_input_is_named(plantwire, arguments, message):
    status, out, err = plantwire(f"reproduce {arguments}")
    assert (status, out) == (2, "") and message in err
