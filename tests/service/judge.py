"""Served envelopes, pushed to their worst in OpenDSS. Nothing here comes from Leeway's solver."""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from opendssdirect import dss as opendss
from scipy.optimize import linprog

from solver_core.formats.case import USUAL_KVAR_PER_KW
from tests.service.driver import FEEDER, HALF_HOUR, NOON

TOLERANCE = np.array([1e-4, 1e-4, 1e-3])
MOST_FOR_EVERY_CORNER = 6


class Extremes(NamedTuple):
    v_max_pu: float
    v_min_pu: float
    loading: float

    def breaks(self, v_max_pu=1.05, v_min_pu=0.95, idle=None):
        """With `idle`, as for a stressed design, it may be as bad as that."""
        signs = np.array([1, -1, 1])
        allowed = signs * [v_max_pu, v_min_pu, 1]
        if idle:
            allowed = np.maximum(allowed, signs * idle)
        return bool((signs * self > allowed + TOLERANCE).any())


class Grid:
    """A three-wire model under a feeder's settings. Powers are by customer, export positive."""

    def __init__(
        self, script, nominal_voltage_v=None, source_pu=None, line_ratings_a=(), source_error_pu=0
    ):
        self._dss = dss = _engine()
        dss(f"clear\n{script}")
        dss("set tolerance=1e-9 maxiterations=100")
        dss("batchedit load..* model=1 vminpu=0.1 vlowpu=0.01 vmaxpu=10")
        if source_pu:
            dss(f"vsource.source.pu={source_pu}")
        self.customers = dss.Loads.AllNames()
        self.curves = {}  # by customer, as points and whether it always responds while active
        dss.Vsources.First()
        self._sources_pu = {dss.Vsources.PU() + side * source_error_pu for side in (-1, 1)}
        volts, per_unit = np.array(dss.Circuit.AllBusVMag()), np.array(dss.Circuit.AllBusMagPu())
        self._is_low = volts < 1000
        self._base_v = nominal_voltage_v or (volts / per_unit)[self._is_low]
        ratings_a = dict(line_ratings_a)
        self._ratings_a = {
            line.Name(): ratings_a.get(line.LineCode(), line.NormAmps()) for line in dss.Lines
        }

    def extremes(self, site_kva, flexible_kva=0):
        """At each end of the source's band, with every response and with only those owed."""
        is_active = np.broadcast_to(flexible_kva, len(self.customers)) != 0
        having = {at for at, name in enumerate(self.customers) if name in self.curves}
        owed = {at for at in having if is_active[at] and self.curves[self.customers[at]][1]}
        found = []
        for source_pu, responding in product(self._sources_pu, {*map(frozenset, (having, owed))}):
            self._dss.Vsources.PU(source_pu)
            found.append(self._measure(self._at_rest(site_kva + flexible_kva, responding)))
        return _worst_of(found)

    def _at_rest(self, site_kva, responding):
        """The voltages once these inverters' volt-var has settled."""
        dss, kvar = self._dss, np.zeros(len(self.customers))
        for _ in range(100):
            voltage_pu, wanted = self._solve(site_kva + 1j * kvar), np.zeros(len(kvar))
            for at in responding:
                dss.Loads.Name(self.customers[at])
                points = self.curves[self.customers[at]][0]
                wanted[at] = np.interp(dss.CktElement.VoltagesMagAng()[0], *np.transpose(points))
            if abs(wanted - kvar).max() < 1e-4:
                return voltage_pu
            kvar += 0.7 * (wanted - kvar)
        raise AssertionError("volt-var does not settle")

    def _measure(self, voltage_pu):
        dss, loading = self._dss, 0
        for line in dss.Lines:
            phases = np.array(dss.CktElement.Currents()).view(complex)[:3]
            amperes = max(*abs(phases), abs(phases.sum()))
            loading = max(loading, amperes / self._ratings_a[line.Name()])
        return Extremes(voltage_pu.max(), voltage_pu.min(), loading)

    def worst(self, envelopes, cohorts=(), load_kw=(), fallback_kw=()):
        """The extremes over the sets, and those at idle.

        `load_kw` has the loads of customers with no design, and `fallback_kw` the flexible export
        and import of each device that may drop out. While one may, members keep to their boxes.
        """
        rows = [envelopes[name] for name in self.customers]
        load = [
            row["export_kw"] - row["site_export_kw"] if row["run_id"] else dict(load_kw)[row["id"]]
            for row in rows
        ]
        idle = -np.array(load) * (1 + 1j * USUAL_KVAR_PER_KW)
        ends = []
        for row in rows:
            export_kw, import_kw = dict(fallback_kw).get(row["id"], (0, 0))
            ends.append([max(row["export_kw"], export_kw), -max(row["import_kw"], import_kw)])
        points = [*product(*ends)] if len(rows) <= MOST_FOR_EVERY_CORNER else []
        outlines = [
            np.array([*own, *(complex(*corner) for corner in row["polygon"] or ())], complex)
            for own, row in zip(ends, rows, strict=True)
        ]
        for slopes in self._voltage_slopes(idle):
            point = np.array(
                [
                    o[(o * s.conjugate()).real.argmax()]
                    for o, s in zip(outlines, slopes, strict=True)
                ]
            )
            points.append(point.copy())
            for cohort in cohorts:
                members = [self.customers.index(member) for member in cohort["members"]]
                point[members] = _furthest(cohort["halfspaces"], slopes[members])
                points.append(point.copy())
        return _worst_of([self.extremes(idle, point) for point in points]), self.extremes(idle)

    def _voltage_slopes(self, idle):
        """Up and down, for each node that some customer's export raises more than any other."""
        at_idle, steps = self._solve(idle), np.eye(len(idle))
        by_kw, by_kvar = (
            np.array([self._solve(idle + unit * step) - at_idle for step in steps])
            for unit in (1, 1j)
        )
        slopes = (by_kw + 1j * by_kvar).T[np.unique(by_kw.argmax(axis=1))]
        return [*slopes, *-slopes]

    def _solve(self, site_kva):
        dss = self._dss
        for load, power in zip(dss.Loads, site_kva, strict=True):
            load.kW(-power.real)
            load.kvar(-power.imag)
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        return np.array(dss.Circuit.AllBusVMag())[self._is_low] / self._base_v


def served(operator, start=NOON):
    """Every customer's envelope in one interval, by id."""
    rows = operator.all_pages(f"{FEEDER}/envelopes", from_=start, to=start + HALF_HOUR)
    return {row["id"]: row for row in rows}


def _worst_of(found):
    high, low, loading = np.transpose(found)
    return Extremes(high.max(), low.min(), loading.max())


@lru_cache(1)
def _engine():
    """Shared, so only the latest `Grid` can be used."""
    return opendss.NewContext()


def _furthest(halfspaces, slopes):
    normals = np.hstack([halfspaces["a_p"], halfspaces["a_q"]])
    found = linprog(-np.r_[slopes.real, slopes.imag], normals, halfspaces["b"], bounds=(None, None))
    p_kw, q_kvar = np.split(found.x, 2)
    return p_kw + 1j * q_kvar
