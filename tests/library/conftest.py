import itertools

import pytest

from plantwire.blocks import Species
from plantwire.compose import Flowsheet
from plantwire.library import Conserved, Medium


@pytest.fixture(scope="session")
def brine():
    """A medium that does not react: salt, which dissolves, and silt, which settles."""
    conserved = [Conserved(name, "kg", {name: 1}) for name in ("salt", "silt")]
    return Medium("brine", [Species("salt", "g/L"), Species("silt", "g/L")], particulate=["silt"], conserved=conserved)


@pytest.fixture(scope="session")
def line():
    """Makes a flowsheet of the given parts in series, outlet to inlet."""

    def make(time_unit="d", **parts):
        sheet = Flowsheet(time_unit=time_unit)
        for a, b in itertools.pairwise([sheet.add(name, part) for name, part in parts.items()]):
            sheet.connect(a.outlet, b.inlet)
        return sheet

    return make
