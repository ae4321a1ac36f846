"""Robust regulation of a digester's COD from samples that arrive late."""

from plantwire.library.papers.sampled_regulator.claims import CLAIMS
from plantwire.library.papers.sampled_regulator.figures import FIGURES
from plantwire.library.papers.sampled_regulator.scenarios import OPTIONS, SCENARIOS, STATIC_SETTINGS, idle, run, static
from plantwire.library.papers.study import Study

STUDY = Study(
    name="sampled-regulator",
    source="Robust discrete regulation with sampled, delayed measurements, after García-Sandoval and others, 2007",
    scenarios=SCENARIOS,
    run=run,
    static=static,
    static_settings=STATIC_SETTINGS,
    idle=idle,
    claims=CLAIMS,
    figures=FIGURES,
    options=OPTIONS,
)
