"""Figures of local and global sensitivities, and of identifiability."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from plantwire.compose import Model
from plantwire.files.writing import FilePath
from plantwire.studies.sensitivity.global_results import GlobalSensitivities
from plantwire.studies.sensitivity.identifiability import Identifiability
from plantwire.studies.sensitivity.results import FORMS, Sensitivities
from plantwire.views.figures import COLOURS, GREY, INK, finish, labelled, new_figure

_LEADING = COLOURS[:-1]


def panels_over_time(count: int, model: Model, title: str) -> tuple[Any, list[Any]]:
    """A figure with panels that share their time axis."""
    columns = min(math.ceil(count / 6), 4)
    figure, axes = new_figure(count, columns=columns, title=title, sharex=True)
    for each in axes:
        each.margins(x=0)
    for each in axes[-columns:]:
        each.set_xlabel(labelled("time", model.time_unit.text), fontsize=9)
    return figure, axes


def plot_sensitivities(found: Sensitivities, model: Model, paths: Sequence[str], file: FilePath | None) -> Any:
    """A panel for each path. A parameter has the same colour in all of them."""
    ranked = list(found.ranking(*paths).index)
    figure, axes = panels_over_time(len(paths), model, f"{model.name}: {FORMS[found.form]}")
    for panel, path in zip(axes, paths, strict=True):
        _draw_ranked(panel, found.time, [found[path, name] for name in ranked])
        panel.set_title(labelled(path, model.unit(path) if found.form == "semi" else ""), loc="left", fontsize=10)
    _name_ranked(figure, ranked)
    return finish(figure, file)


def plot_identifiability(known: Identifiability, file: FilePath | None) -> Any:
    """Relative errors as bars, beside the matrix of correlations."""
    table, count = known.to_frame(), len(known.wrt)
    size = (9.5 + 0.15 * count, 3.5 + 0.25 * count)
    figure, (bars, matrix) = new_figure(2, columns=2, title="Identifiability", size=size)
    errors = 100 * table["relative error"].to_numpy()
    end = 3 * max(errors[np.isfinite(errors)].max(initial=0), 100)
    colours = [COLOURS[0] if each else COLOURS[1] for each in table["determined"]]
    bars.barh(range(count), np.minimum(errors, end), color=colours, log=True)
    for row in np.flatnonzero(np.isinf(errors)):
        bars.text(end, row, "infinite ", ha="right", va="center", color="white", fontsize=9)
    bars.axvline(50, color=GREY, linestyle="--")
    bars.set(yticks=range(count), yticklabels=known.wrt, ylim=(count - 0.5, -0.5), xlim=(min(errors.min() / 3, 1), end))
    bars.set_xlabel("standard error [% of the value]", fontsize=9)
    picture = matrix.imshow(known.correlation, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    matrix.set_yticks([])
    matrix.set_xticks(range(count), known.wrt, rotation=45, ha="right", rotation_mode="anchor")
    matrix.grid(False)
    figure.colorbar(picture, ax=matrix, label="correlation")
    return finish(figure, file)


def plot_indices(found: GlobalSensitivities, paths: Sequence[str], file: FilePath | None) -> Any:
    """Bars for a measure, and lines where the indices are over time."""
    model, is_sobol = found.ensemble._model, found.method == "Sobol"
    title = f"{model.name}: {found.method} indices from {found.ensemble.runs:,} runs"
    if found.time is not None:
        figure, axes = panels_over_time(len(paths), model, title)
        _draw_lines(figure, axes, found, paths, "ST" if is_sobol else "mu_star")
    else:
        columns = min(len(paths), 2)
        size = (3 + 5 * columns, 1 + math.ceil(len(paths) / columns) * (1.3 + 0.3 * len(found.wrt)))
        figure, axes = new_figure(len(paths), columns=columns, title=title, size=size)
        names = {"ST": "total (ST)", "S1": "alone (S1)"} if is_sobol else {"mu_star": "mu_star", "sigma": "sigma"}
        for panel, path in zip(axes, paths, strict=True):
            _draw_bars(panel, found.ranking(path), names)
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    for panel, path in zip(axes, paths, strict=True):
        unit = "" if is_sobol or found.measure == "integral" else found.ensemble.units.get(path, "")
        panel.set_title(labelled(f"{found.measure} {path}".strip(), unit), loc="left", fontsize=10)
    return finish(figure, file)


def _draw_bars(panel: Any, table: Any, names: dict[str, str]) -> None:
    rows = np.arange(len(table))
    for shift, (name, label) in zip((-0.2, 0.2), names.items(), strict=True):
        whiskers = {"xerr": table.get(f"{name}_conf"), "error_kw": {"elinewidth": 1, "ecolor": INK}}
        panel.barh(rows + shift, table[name], height=0.4, label=label, **whiskers)
    panel.set(yticks=rows, yticklabels=table.index, ylim=(len(table) - 0.5, -0.5))
    panel.grid(False, axis="y")


def _draw_lines(figure: Any, axes: list[Any], found: GlobalSensitivities, paths: Sequence[str], index: str) -> None:
    effects = [found.ranking(path)[index] for path in paths]
    fractions = [(each / each.max()).fillna(0) for each in effects]
    ranked = sorted(found.wrt, key=lambda name: -sum(each[name] for each in fractions))
    for panel, path in zip(axes, paths, strict=True):
        _draw_ranked(panel, found.time, [found[path, name][index] for name in ranked])
        for name, colour in zip(ranked, _LEADING, strict=False):
            middle, width = (found[path, name][key] for key in (index, f"{index}_conf"))
            panel.fill_between(found.time, middle - width, middle + width, color=colour, alpha=0.15, linewidth=0)
        panel.set_ylabel(index, fontsize=9)
    _name_ranked(figure, ranked)


def _draw_ranked(panel: Any, time: Any, curves: Sequence[Any]) -> None:
    """The first curves have a colour each, and the others are grey."""
    marker = "o" if len(time) == 1 else ""
    for curve, colour in zip(curves, _LEADING, strict=False):
        panel.plot(time, curve, marker=marker, linewidth=1.5, color=colour, zorder=3)
    for curve in curves[len(_LEADING) :]:
        panel.plot(time, curve, marker=marker, linewidth=0.7, color=GREY)


def _name_ranked(figure: Any, ranked: Sequence[str]) -> None:
    others = ranked[len(_LEADING) :]
    labels = [*ranked[: len(_LEADING)], *([f"{len(others)} more"] if len(others) > 1 else others)]
    figure.legend(figure.axes[0].lines[: len(labels)], labels, loc="outside right center", frameon=False, fontsize=9)
