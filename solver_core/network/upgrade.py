"""Give a network stored in format 1 the limits that were added since, as far as it tells them."""

from collections import defaultdict
from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy.sparse.linalg import splu

from solver_core.network.implied_limits import with_points_between_phases, with_return_currents
from solver_core.network.model import Conductors, Network

TAP_RANGE = 0.25


def from_format_1(network: Network) -> Network:
    points, report = network.voltage_points, network.report
    if any(notice.code.startswith("voltage_bases_") for notice in report.warnings):
        bases_v = np.unique(points.base_v[points.serves_customers].round(2)).tolist()
        report = report.model_copy(update={"doubtful_bases_v": bases_v})
    no_load_v = np.append(splu(network.admittance_s).solve(network.source_a), 0)
    return replace(
        network,
        voltage_points=with_points_between_phases(points, network.ports.nodes, no_load_v),
        conductors=with_return_currents(_with_half_windings(network.conductors)),
        report=report,
    )


def _with_half_windings(conductors: Conductors) -> Conductors:
    """Halve the ratings of two like windings that each have the whole kVA of the third.

    Format 1 has no windings. But only a single-phase transformer with three has three conductors,
    and their turns are the weights under which their currents cancel.
    """
    rows_of = defaultdict(list)
    for row, element in enumerate(conductors.elements):
        if element.startswith("transformer."):
            rows_of[element].append(row)
    rating_a = conductors.rating_a.copy()
    for rows in (np.array(rows) for rows in rows_of.values() if len(rows) == 3):
        currents = conductors.amps_per_volt[rows]
        turns = np.abs(np.linalg.svd(currents[:, np.unique(currents.indices)].toarray())[0][:, -1])
        kva = turns * conductors.rating_a[rows]
        for whole, *halves in permutations(range(3)):
            alike = np.isclose(turns[halves[0]], turns[halves[1]], rtol=TAP_RANGE)
            if alike and np.allclose(kva[halves], kva[whole], rtol=TAP_RANGE):
                rating_a[rows[halves]] /= 2
                break
    return replace(conductors, rating_a=rating_a)
