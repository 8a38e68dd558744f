"""Which phase each single-phase customer's voltage follows.

A customer on the wrong phase also spoils its neighbours' fit, as its power is on the wrong phase
too. So the clearest are moved first, the power flow is solved again, and nobody is named until all
have settled.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from solver_core.arrays import Reals, mean_of
from solver_core.estimation.circuit import Alternative, Circuit, Layout
from solver_core.estimation.readings import Powers, by_day
from solver_core.estimation.source import Fit, fit_source, unexplained_variance

MAX_ROUNDS = 20
# The residual's variance on one phase over that on another, for a move and for naming it.
MOVING_RATIO = 1.05
NAMING_RATIO = 1.1
LEAST_DAYS = 3
LEAST_PERIODS_PER_DAY = 4
SHARE_OF_DAYS = 0.8  # on so many of its days the other phase must fit better
MOST_OF_SHARED = 2.0  # the far end of a feeder sees about twice its mean change
LEAST_GAIN_PU = 5e-4  # the phases must differ by more than a meter's rounding


@dataclass(frozen=True)
class _Trial:
    places: dict[int, int]  # by customer, among the layout's alternatives
    circuit: Circuit
    fit: Fit
    residual_pu: Reals  # (periods, alternatives) less the meter's offset, which tells nothing
    unshared_pu: Reals  # the same, less what the others on that phase share

    @property
    def misfit(self) -> float:
        return float(np.nansum(self.unshared_pu[:, [*self.places.values()]] ** 2))


def find_phases(layout: Layout, powers: Powers, measured_v: Reals, periods_per_day: int) -> Circuit:
    """The circuit with those moved whose readings persistently follow another phase."""
    modelled = {
        each.customer: at for at, each in enumerate(layout.alternatives) if each.is_modelled
    }
    if not modelled:
        return Circuit(layout, {})
    attempt = partial(_try, layout, powers, measured_v)
    start = attempt(modelled)
    # Peers cancel what the model lacks, but mislead where most of them are wrong too. So try both.
    best = min(
        start,
        _search(start, attempt, lambda trial: trial.unshared_pu),
        _search(start, attempt, lambda trial: trial.residual_pu),
        key=lambda trial: trial.misfit,
    )
    unexplained = unexplained_variance(best.circuit, powers, best.fit)
    certain = {
        customer: place
        for customer, place in best.places.items()
        if place != modelled[customer]
        and _is_certain(
            best.unshared_pu[:, [modelled[customer], place]] ** 2,
            unexplained[:, customer],
            periods_per_day,
        )
    }
    return Circuit(layout, _moves(layout, certain))


def _search(
    trial: _Trial,
    attempt: Callable[[dict[int, int]], _Trial],
    residual_of: Callable[[_Trial], Reals],
) -> _Trial:
    choices = defaultdict(list)
    for place, each in enumerate(trial.circuit.layout.alternatives):
        choices[each.customer].append(place)
    for _ in range(MAX_ROUNDS):
        variance, present = np.nan_to_num(mean_of(residual_of(trial) ** 2, 0)), trial.places
        best = {customer: min(own, key=variance.__getitem__) for customer, own in choices.items()}
        gains = {
            customer: variance[present[customer]] - variance[place]
            for customer, place in best.items()
            if variance[present[customer]] > MOVING_RATIO * variance[place]
        }
        if not gains:
            break
        clearest = sorted(gains, key=gains.__getitem__)[len(gains) // 2 :]
        trial = attempt(present | {customer: best[customer] for customer in clearest})
    return trial


def _moves(layout: Layout, places: dict[int, int]) -> dict[int, Alternative]:
    chosen = (layout.alternatives[place] for place in places.values())
    return {each.customer: each for each in chosen if not each.is_modelled}


def _try(layout: Layout, powers: Powers, measured_v: Reals, places: dict[int, int]) -> _Trial:
    circuit = Circuit(layout, _moves(layout, places))
    fit = fit_source(circuit, powers, measured_v, np.ones(measured_v.shape[1], dtype=bool))
    who, present = np.array([each.customer for each in layout.alternatives]), [*places.values()]
    gap_v = measured_v[:, who] - circuit.on_alternatives(fit.solved, powers.injection_kva)
    residual_pu = gap_v / circuit.base_v[who] - (fit.source_pu - fit.solved.source_pu)[:, None]
    residual_pu -= mean_of(residual_pu, 0)

    # A power that is unmetered, or on the wrong phase in the model, moves a whole phase.
    phase = layout.phase_of(layout.open_v[[each.nodes[0] for each in layout.alternatives]])
    is_peer = (phase[present, None] == phase) & (who[present, None] != who)
    peers_pu = residual_pu[:, present]
    counts = np.isfinite(peers_pu) @ is_peer.astype(float)
    shared_pu = np.nan_to_num(peers_pu) @ is_peer / np.maximum(counts, 1) * np.isfinite(residual_pu)
    size = np.maximum((shared_pu**2).sum(axis=0), np.finfo(float).tiny)
    slope = np.clip((np.nan_to_num(residual_pu) * shared_pu).sum(axis=0) / size, 0, MOST_OF_SHARED)
    return _Trial(places, circuit, fit, residual_pu, residual_pu - slope * shared_pu)


def _is_certain(squares: Reals, unexplained: Reals, periods_per_day: int) -> bool:
    """`squares` is (periods, 2): on the modelled phase, and on the other."""
    daily = by_day(squares[:, 0] - squares[:, 1], periods_per_day)
    gains = mean_of(daily, 1)[np.isfinite(daily).sum(axis=1) >= LEAST_PERIODS_PER_DAY]
    if len(gains) < LEAST_DAYS or (gains > 0).mean() < SHARE_OF_DAYS:
        return False
    modelled, other = mean_of(squares, 0)
    # Powers that nobody measured can make one phase look like another, but only by so much.
    least_gain = max(LEAST_GAIN_PU**2, unexplained[np.isfinite(squares[:, 0])].mean())
    return bool(modelled > NAMING_RATIO * other and modelled - other > least_gain)
