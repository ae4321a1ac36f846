"""Figures of local sensitivities and of identifiability."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from plantwire.compose import Model
from plantwire.engine.figures import COLOURS, GREY, finish, labelled, new_figure
from plantwire.engine.files import FilePath
from plantwire.studies.identifiability import Identifiability
from plantwire.studies.sensitivity_results import FORMS, Sensitivities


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
    """The most influential parameters have a colour each, the same in all panels. The others are grey."""
    ranked = list(found.ranking(*paths).index)
    leading, others = ranked[: len(COLOURS) - 1], ranked[len(COLOURS) - 1 :]
    figure, axes = panels_over_time(len(paths), model, f"{model.name}: {FORMS[found.form]}")
    marker = "o" if len(found.time) == 1 else ""
    for panel, path in zip(axes, paths, strict=True):
        for name in leading:
            panel.plot(found.time, found[path, name], marker=marker, linewidth=1.5, zorder=3)
        for name in others:
            panel.plot(found.time, found[path, name], marker=marker, linewidth=0.7, color=GREY)
        panel.set_title(labelled(path, model.unit(path) if found.form == "semi" else ""), loc="left", fontsize=10)
    labels = [*leading, f"{len(others)} more" if len(others) > 1 else "".join(others)][: len(ranked)]
    figure.legend(axes[0].lines[: len(labels)], labels, loc="outside right center", frameon=False, fontsize=9)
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
