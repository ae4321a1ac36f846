import re
from pathlib import Path

import pandas as pd
import pytest

TANK = """
from plantwire.blocks import Block, Input, der, var

class Tank(Block):
    q = Input(default=0)
    x = var(start=1)

    def equations(self):
        yield der(self.x) == self.q + self.x - self.x**3
"""


def test_a_trimmed_state_is_printed_saved_and_starts_a_run(plantwire):
    status, out, _ = plantwire("steady am1 --fix reactor.S1=2 --free D --out rest.csv --save-params rest.toml")
    assert status == 0 and "It is stable. Eigenvalues: -0." in out
    assert pd.read_csv("rest.csv", index_col="path").loc["D", "value"] == pytest.approx(2.4 * 2 / 9.1)
    assert plantwire("run am1 --params rest.toml --stop 5 --step 5 --engine casadi --out run.csv").status == 0
    assert pd.read_csv("run.csv")["reactor.S1"].tolist() == pytest.approx([2, 2])


def test_all_steady_states_are_listed_with_what_is_washed_out(plantwire):
    status, out, _ = plantwire("steady am1 --all --starts 30 --outputs reactor.X2 --plot all.svg")
    assert status == 0 and Path("all.svg").exists()
    assert "#1 is stable." in out and "#4 is unstable, with reactor.X1 and reactor.X2 washed out" in out


def test_washout_is_a_warning_and_no_steady_state_a_failure(plantwire):
    status, _, err = plantwire("steady am1 --set D=3")
    assert status == 0 and "no working point was found" in err
    status, _, err = plantwire("steady am1 --fix reactor.S1=5 --free D --bounds D=0.1:0.8")
    assert status == 1 and "not 5" in err


def test_continuation_lists_the_folds_and_draws_them(plantwire):
    Path("tank.py").write_text(TANK)
    status, out, _ = plantwire("continuation tank.py:Tank --wrt q --bounds -1:1 --starts 4 --out s.csv --plot s.svg")
    assert status == 0 and Path("s.svg").exists()
    assert [float(each) for each in re.findall(r"fold at q = (\S+):", out)] == pytest.approx([-0.3849, 0.3849])
    assert set(pd.read_csv("s.csv")["stability"]) == {"stable", "marginal", "unstable"}


def test_linearise_gives_the_matrices_or_the_fields(plantwire):
    Path("tank.py").write_text(TANK)
    for flags, expected in (("", [-2, 1]), ("--at x=2", [-11, 1]), ("--at x=2 --affine", [-6, 1])):
        status, out, _ = plantwire(f"linearise tank.py:Tank --inputs q --out table.csv {flags}")
        assert status == 0 and re.search(rf"der\(x\) +{expected[0]} +1\n", out)
        assert pd.read_csv("table.csv", index_col="of").loc["der(x)"].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("steady am1 --fix reactor.S1=2", "fix has 1 and free 0"),
        ("steady am1 --guess reactor.S1", "--guess takes a name"),
        ("steady am1 --outputs reactor.s1", "Did you mean"),
        ("steady am1 --out missing/rest.csv", "cannot write"),
        ("continuation am1 --wrt D", "give the range of D"),
        ("continuation am1 --wrt D --bounds 2", "LOW:HIGH"),
        ("continuation am1 --wrt D --bounds 0:2 --outputs reactor.s1", "Did you mean"),
        ("linearise am1 --at reactor.S1=1 --free D", "Keep one"),
        ("linearise am1 --affine", "at least one input"),
        ("linearise am1-sampled", "Open the loop"),
    ],
)
def test_bad_input_is_named(plantwire, line, message):
    status, _, err = plantwire(line)
    assert status == 2 and message in err
