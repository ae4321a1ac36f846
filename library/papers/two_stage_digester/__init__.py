"""Damping injection on a digester in two stages."""

from plantwire.library.papers.study import Study
from plantwire.library.papers.two_stage_digester.claims import CLAIMS
from plantwire.library.papers.two_stage_digester.figures import FIGURES
from plantwire.library.papers.two_stage_digester.scenarios import OPTIONS, SCENARIOS, STATIC_SETTINGS, idle, run, static

STUDY = Study(
    name="two-stage-digester",
    source="Ortega-Muñan, Flores-Estrella and Alcaraz-Gonzalez, "
    '"Port-Hamiltonian Based Control for a Two-Stage Anaerobic Digestion Process"',
    scenarios=SCENARIOS,
    options=OPTIONS,
    run=run,
    static=static,
    static_settings=STATIC_SETTINGS,
    idle=idle,
    claims=CLAIMS,
    figures=FIGURES,
)
