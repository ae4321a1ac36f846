import runpy
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[3] / "examples" / "designs_side_by_side.py"


def test_the_offsets_of_the_example_are_those_of_the_closed_forms():
    example = runpy.run_path(str(EXAMPLE))
    constant, regulator = (
        example["scores"](example["controllers"][name]) for name in ("constant input", "sampled regulator")
    )
    growth = 1.2 / (7.1 + 1)
    assert constant[1] == pytest.approx(7.1 * growth / (0.9 * 1.2 - growth) - 1, abs=1e-4)
    assert regulator[1] == pytest.approx(0, abs=1e-4) and regulator[0] < constant[0]
