"""The final order of the actions at an instant, in stages whose values can be computed together."""

import itertools
from collections import defaultdict
from dataclasses import replace

from plantwire.compose.dae.dependence import reads
from plantwire.compose.dae.layout import Vec
from plantwire.compose.dae.model import Dae, DaeEvents, EventStage
from plantwire.compose.flat.forms import column_of


def staged(model: Dae) -> DaeEvents:
    """Each action takes the first stage that keeps it in order with earlier ones that share a variable with it."""
    events, w, at = model.events, model.layout.w, model.layout.first
    results = [action.results for action in events.actions]
    rows = iter(reads(column_of(itertools.chain(*results)), w))
    behind = dict(enumerate(reads(column_of(each.indicator for each in events.conditions), w), at[Vec.M]))
    behind |= dict.fromkeys(range(at[Vec.Z], at[Vec.U]), sorted(set().union(*reads(model.equations.alg, w))))
    written: dict[int, int] = defaultdict(lambda: -1)
    read: dict[int, int] = defaultdict(int)
    stages: dict[tuple[bool, int], list[tuple[int, bool]]] = defaultdict(list)
    for k, action in enumerate(events.actions):
        sources = set().union(*itertools.islice(rows, len(results[k])))
        reads_solution = any(place in behind for place in sources)
        expanded: set[int] = set()
        while fresh := {
            id(behind[place]): behind[place]
            for place in sources
            if place in behind and id(behind[place]) not in expanded
        }:
            expanded |= fresh.keys()
            sources = sources.union(*fresh.values())
        targets = [at[each.vector] + each.row for each in action.assignments]
        after_writes = (written[place] + 1 for place in sources)
        level = max([0, *after_writes, *(max(written[place], read[place]) for place in targets)])
        for place in sources:
            read[place] = max(read[place], level)
        written.update(dict.fromkeys(targets, level))
        stages[action.trigger is not None, level].append((k, reads_solution))
    groups = [members for _, members in sorted(stages.items())]
    actions = tuple(replace(events.actions[k], reads_solution=flag) for members in groups for k, flag in members)
    ends = itertools.pairwise(itertools.accumulate(map(len, groups), initial=0))
    found = (EventStage(range(a, b), any(each.reads_solution for each in actions[a:b])) for a, b in ends)
    return replace(events, actions=actions, stages=tuple(found))
