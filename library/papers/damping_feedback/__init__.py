"""Damping feedback from a homotopy potential, on AM1."""

from plantwire.library.papers.damping_feedback.claims import CLAIMS
from plantwire.library.papers.damping_feedback.figures import FIGURES
from plantwire.library.papers.damping_feedback.scenarios import OPTIONS, SCENARIOS, STATIC_SETTINGS, idle, run, static
from plantwire.library.papers.study import Study

STUDY = Study(
    name="damping-feedback",
    source='Hudon and Guay, "Damping Feedback Stabilization of a Wastewater Treatment Plant"',
    scenarios=SCENARIOS,
    options=OPTIONS,
    run=run,
    static=static,
    static_settings=STATIC_SETTINGS,
    idle=idle,
    claims=CLAIMS,
    figures=FIGURES,
)
