"""The plot of an ensemble: uncertainty bands over time."""

import math
from collections.abc import Sequence
from typing import Any

from plantwire.compose import Model
from plantwire.engine.ensembles.results import Ensemble
from plantwire.engine.figures import COLOURS, finish, labelled, new_figure
from plantwire.engine.files import FilePath
from plantwire.engine.plots import MOST_CHOSEN
from plantwire.engine.requests import output_paths


def plot_bands(ensemble: Ensemble, model: Model, paths: Sequence[str], file: FilePath | None) -> Any:
    """A panel for each path, with the median and the 50 % and 90 % bands of the runs that reached their end."""
    paths = paths or main_outputs(ensemble, model)
    title = f"{model.name}: {ensemble.runs - len(ensemble.failures):,} runs"
    title += f", without {len(ensemble.failures):,} that failed" if ensemble.failures else ""
    columns = min(math.ceil(len(paths) / 6), 4)
    figure, axes = new_figure(len(paths), columns=columns, title=title, sharex=True)
    time, colour = ensemble.time, COLOURS[0]
    for panel, path in zip(axes, paths, strict=True):
        lowest, low, median, high, highest = ensemble.quantiles(path, [0.05, 0.25, 0.5, 0.75, 0.95])
        panel.plot(time, median, color=colour, linewidth=1.6, marker="o" * (len(time) == 1), label="median")
        edge = 12 if len(time) == 1 else 0
        panel.fill_between(time, low, high, color=colour, alpha=0.35, linewidth=edge, label="50 % of the runs")
        panel.fill_between(time, lowest, highest, color=colour, alpha=0.15, linewidth=edge, label="90 %")
        panel.set_title(labelled(path, model.unit(path)), loc="left", fontsize=10)
        panel.margins(x=0)
    for panel in axes[-columns:]:
        panel.set_xlabel(labelled("time", model.time_unit.text), fontsize=9)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return finish(figure, file)


def main_outputs(ensemble: Ensemble, model: Model) -> list[str]:
    """All outputs if they are few. Else the plant's own choice among them, or its states."""
    if len(ensemble) <= MOST_CHOSEN:
        return list(ensemble)
    experiment = model.block.experiment
    preferred = output_paths(model, experiment.plot) if experiment else ()
    kept = [path for path in preferred or [each.path for each in model.states] if path in ensemble]
    return (kept or list(ensemble))[:MOST_CHOSEN]
