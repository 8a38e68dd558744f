"""Reading many signals at the points found so far, to catch limits that nothing was aimed at."""

import numpy as np

from solver_core.arrays import Complexes, ComplexSingles, Indices, Reals
from solver_core.kernels import kernel
from solver_core.limits.interval import Interval
from solver_core.security.probes import Probes

SIGNALS_PER_BATCH = 512


def sweep(
    interval: Interval, probes: Probes, signals: Indices
) -> tuple[Indices, Reals, Indices, Reals]:
    """For each limit of these signals: signal, sense, worst point, and excess in slivers."""
    amps = (probes.amps - interval.idle.amps).astype(np.complex64)
    error_amps = probes.error_amps.astype(np.complex64)
    if not interval.error.possible:
        error_amps = np.zeros_like(amps[:1])
    sense = np.repeat([[1.0, -1.0]], len(signals), axis=0)
    limit, sliver = interval.limit(signals[:, None], sense), interval.sliver(signals)
    point, excess = np.empty(sense.shape, dtype=np.int64), np.empty(sense.shape)
    for start in range(0, len(signals), SIGNALS_PER_BATCH):
        batch = slice(start, start + SIGNALS_PER_BATCH)
        transfer = interval.flow.model.fast_transfer.part(signals[batch])
        _worst_points(
            transfer.by_row(amps),
            transfer.by_row(error_amps),
            interval.idle_signal[signals[batch]],
            limit[batch],
            2 * sliver[batch],
            point[batch],
            excess[batch],
        )
    is_limit = (sense > 0) | ~interval.is_current[signals, None]
    signal = np.repeat(signals[:, None], 2, axis=1)
    return signal[is_limit], sense[is_limit], point[is_limit], (excess / sliver[:, None])[is_limit]


@kernel("void(c8[:, ::1], c8[:, ::1], c16[::1], f8[:, ::1], f8[::1], i8[:, ::1], f8[:, ::1])")
def _worst_points(
    change: ComplexSingles,
    idle_change: ComplexSingles,
    forecast: Complexes,
    limit: Reals,
    leeway: Reals,
    point: Indices,
    excess: Reals,
) -> None:
    """`idle_change` has one column for all points where there is no forecast error."""
    size, at_idle = np.empty(change.shape[1]), np.empty(change.shape[1])
    for signal in range(len(forecast)):
        real, imag = forecast[signal].real, forecast[signal].imag
        for sizes, moved in ((size, change[signal]), (at_idle, idle_change[signal])):
            for k in range(len(moved)):
                sizes[k] = np.sqrt((real + moved[k].real) ** 2 + (imag + moved[k].imag) ** 2)
            sizes[len(moved) :] = sizes[0]
        for side in range(2):
            sense, most, worst = 1.0 - 2 * side, -np.inf, 0
            for k in range(len(size)):
                allowed = max(limit[signal, side], sense * at_idle[k] + leeway[signal])
                if sense * size[k] - allowed > most:
                    most, worst = sense * size[k] - allowed, k
            point[signal, side], excess[signal, side] = worst, most
