"""The Modelica export, with OpenModelica as the outside judge."""

import numpy as np
import pytest

from plantwire.blocks import Input, der, param, var
from plantwire.compose import to_modelica
from tests import openmodelica

pytestmark = pytest.mark.usefixtures("omc")


def test_a_free_input_has_its_default_and_a_broken_model_spoils_no_other(block):
    def equations(s):
        yield der(s.x) == s.u - s.k * s.x

    text = to_modelica(block(equations, x=var(start=0), u=Input(default=3), k=param(default=1)))
    texts = [text.replace("der(x)", "der(nothing)"), text]
    broken, run = openmodelica.simulate([openmodelica.Experiment(each, stop=2, step=0.5) for each in texts])
    assert run["x"] == pytest.approx(3 * (1 - np.exp(-run.time)), abs=1e-6)
    assert list(run["u"]) == [3] * 5 and list(run["k"]) == [1] * 5
    with pytest.raises(openmodelica.OpenModelicaError, match="nothing"):
        broken["x"]
