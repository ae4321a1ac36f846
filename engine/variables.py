"""The values of any variables, computed from the rows of a run."""

import numpy as np

from plantwire.compose import Model
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Array
from plantwire.compose.flat.forms import rows_of


def variables_at(model: Model, paths: list[str], times: Array, points: Array, p: Array) -> dict[str, Array]:
    """The values of variables at some points, each a row of x, z, u, d and m."""
    entries = [model.entry(path) for path in paths]
    computed = {row: k for k, row in enumerate({each.row: None for each in entries if each.vector == Vec.V})}
    values = np.empty((len(times), len(computed)))
    if values.size:
        function = model.layout.function(rows_of(model.equations.values, list(computed)))
        buffer, evaluate = function.map("rows", "serial", len(times), [2], []).buffer()
        arguments = [np.array(each, order="C").ravel() for each in (times, points, p)]
        for k, argument in enumerate(arguments):
            buffer.set_arg(k, argument.data)
        buffer.set_res(0, values.ravel().data)
        evaluate()
    columns = {}
    for path, (_, vector, row, sign) in zip(paths, entries, strict=True):
        if vector == Vec.P:
            columns[path] = np.full(len(times), p[row])
        else:
            column = values[:, computed[row]] if vector == Vec.V else points[:, model.layout.rows[vector][row]]
            columns[path] = column.copy() if sign > 0 else 0.0 - column
    return columns
