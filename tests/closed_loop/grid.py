"""The demo's street in OpenDSS itself. Nothing here comes from Leeway's reader or power flow."""

from typing import NamedTuple

import numpy as np
from opendssdirect import dss as opendss

from app.demo.street import HOUSES, NOMINAL_VOLTAGE_V, opendss_model

NEUTRAL = "4"
# AS/NZS 4777.2's curve for Australia A: volts, and kvar for each kVA of the rating.
CURVE = ([207, 220, 240, 258], [0.44, 0, 0, -0.6])


class Extremes(NamedTuple):
    v_max_pu: float
    v_min_pu: float
    loading: float


class Grid:
    """Powers are `site_kw + 1j * site_kvar` for each house in order, export positive.

    They leave out volt-var, which the houses in `inverters_kva` add, by their own voltages.
    """

    def __init__(self, inverters_kva):
        self._inverters_kva = np.array([inverters_kva.get(house.id, 0) for house in HOUSES])
        self._dss = dss = opendss.NewContext()
        dss(opendss_model())
        dss("set tolerance=1e-9 maxiterations=100")
        dss("batchedit load..* model=1 vminpu=0.1 vlowpu=0.01 vmaxpu=10")
        nodes = [name.split(".") for name in dss.Circuit.AllNodeNames()]
        live = [(bus, node) for bus, node in nodes if bus != "grid" and node != NEUTRAL]
        self._phases = [nodes.index([bus, node]) for bus, node in live]
        self._neutrals = [nodes.index([bus, NEUTRAL]) for bus, _ in live]
        self._at_houses = [live.index((house.id, str(house.phase))) for house in HOUSES]
        self._ratings_a = np.concatenate([self._ratings(e) for e in dss.PDElements.AllNames()])

    def extremes(self, site_kva):
        volts_pu, _ = self._settle(site_kva)
        amperes = np.abs(np.asarray(self._dss.PDElements.AllCurrents()).view(complex))
        return Extremes(volts_pu.max(), volts_pu.min(), (amperes / self._ratings_a).max())

    def at_meters(self, site_kva):
        """Each house's power with its volt-var response, and its volts."""
        volts_pu, response_kvar = self._settle(site_kva)
        return site_kva + 1j * response_kvar, volts_pu[self._at_houses] * NOMINAL_VOLTAGE_V

    def _settle(self, site_kva):
        """The voltages and the responses, once they agree."""
        response_kvar = np.zeros(len(HOUSES))
        for _ in range(100):
            volts_pu = self._solve(site_kva + 1j * response_kvar)
            volts = volts_pu[self._at_houses] * NOMINAL_VOLTAGE_V
            change_kvar = self._inverters_kva * np.interp(volts, *CURVE) - response_kvar
            if abs(change_kvar).max() < 1e-4:
                return volts_pu, response_kvar
            response_kvar = response_kvar + 0.7 * change_kvar
        raise AssertionError("the inverters did not settle")

    def voltage_slopes(self):
        """(houses, houses) how each one's voltage follows each one's kW and, as 1j, its kvar."""
        probes = np.eye(len(HOUSES))
        idle = self._solve(0 * probes[0])
        by_kw, by_kvar = (
            np.array([self._solve(unit * probe) - idle for probe in probes]) for unit in (1, 1j)
        )
        return (by_kw + 1j * by_kvar).T[self._at_houses]

    def _solve(self, site_kva):
        """Every voltage from phase to neutral."""
        dss = self._dss
        for house, power in zip(HOUSES, site_kva, strict=True):
            dss.Loads.Name(house.id)
            dss.Loads.kW(-power.real)
            dss.Loads.kvar(-power.imag)
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        volts = np.asarray(dss.Circuit.AllBusVolts()).view(complex)
        return np.abs(volts[self._phases] - volts[self._neutrals]) / NOMINAL_VOLTAGE_V

    def _ratings(self, element):
        """For each conductor of each terminal."""
        dss, (kind, name) = self._dss, element.lower().split(".")
        dss.Circuit.SetActiveElement(element)
        ratings_a = np.full((dss.CktElement.NumTerminals(), dss.CktElement.NumConductors()), np.inf)
        if kind == "line":
            ratings_a[:] = dss.CktElement.NormalAmps()
        elif kind == "transformer":
            dss.Transformers.Name(name)
            for winding in range(2):
                dss.Transformers.Wdg(winding + 1)
                ratings_a[winding, :3] = dss.Transformers.kVA() / dss.Transformers.kV() / np.sqrt(3)
        return ratings_a.ravel()
