"""Passivity-based control of four chemical processes."""

from plantwire.library.papers.passivity_control.claims import CLAIMS
from plantwire.library.papers.passivity_control.figures import FIGURES
from plantwire.library.papers.passivity_control.scenarios import OPTIONS, SCENARIOS, STATIC_SETTINGS, idle, run, static
from plantwire.library.papers.study import Study

STUDY = Study(
    name="passivity-control",
    source='Sira-Ramírez and Angulo-Núñez, "Passivity-based control of nonlinear chemical processes", 1997',
    scenarios=SCENARIOS,
    options=OPTIONS,
    run=run,
    static=static,
    static_settings=STATIC_SETTINGS,
    idle=idle,
    defining=("plant",),
    claims=CLAIMS,
    figures=FIGURES,
)
