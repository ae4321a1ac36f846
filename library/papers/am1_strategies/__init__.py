"""Four control strategies for AM1."""

from plantwire.library.papers.am1_strategies.claims import CLAIMS
from plantwire.library.papers.am1_strategies.figures import FIGURES
from plantwire.library.papers.am1_strategies.scenarios import OPTIONS, SCENARIOS, STATIC_SETTINGS, idle, run, static
from plantwire.library.papers.study import Study

STUDY = Study(
    name="am1-strategies",
    source='Dimitrova and Krastanov, "Model-based control strategies for anaerobic digestion processes", 2019',
    scenarios=SCENARIOS,
    run=run,
    static=static,
    static_settings=STATIC_SETTINGS,
    idle=idle,
    defining=("kind",),
    claims=CLAIMS,
    figures=FIGURES,
    options=OPTIONS,
)
