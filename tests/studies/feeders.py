"""Small feeders for the studies, and OpenDSS's own power flow on them."""

import numpy as np
from opendssdirect import dss

from solver_core import Case
from solver_core.studies.workbench import Options, Workbench
from tests.readers.models import read_here

NOMINAL_V = 230.0


def lane_model(houses, rating_a=200):
    """One house a pole, on phases 1, 2, 3, 1, ... of a coupled three-phase line."""
    lines = [
        "clear",
        f"new circuit.lane basekv={NOMINAL_V * 3**0.5 / 1000} pu=1 bus1=pole0 mvasc3=20 mvasc1=20",
        f"new linecode.wire nphases=3 r1=0.6 x1=0.15 r0=2.2 x0=0.7 c1=0 c0=0 units=km "
        f"normamps={rating_a}",
    ]
    for k in range(1, houses + 1):
        lines += [
            f"new line.span{k} bus1=pole{k - 1} bus2=pole{k} linecode=wire length=90 units=m",
            f"new load.house{k} phases=1 bus1=pole{k}.{(k - 1) % 3 + 1} kv=0.23 kw=1 pf=0.95 "
            "vminpu=0.5 vmaxpu=1.5",
        ]
    return "\n".join([*lines, "set voltagebases=[0.398]", "calcvoltagebases", "solve", ""])


class Lane:
    def __init__(self, folder, houses, rating_a=200):
        self.folder, self.houses, self.rating_a = folder, houses, rating_a
        self.model = lane_model(houses, rating_a)
        (folder / "lane.dss").write_text(self.model)
        self.network = read_here(folder / "lane.dss")

    def case(self, policy=None, each=None, **everyone):
        """`each` maps a house's number to its own fields."""
        usual = {"load_kw": 0.8, "load_kvar": 0.25, "max_export_kw": 8, "max_import_kw": 8}
        usual |= {"max_inject_kvar": 1, "max_absorb_kvar": 1}
        return Case(
            network={"path": "lane.dss", "nominal_voltage_v": NOMINAL_V},
            policy=policy or {},
            customers=[
                {"id": f"house{k}", **usual, **everyone, **(each or {}).get(k, {})}
                for k in range(1, self.houses + 1)
            ],
        )

    def bench(self, case, **options):
        return Workbench(self.network, case, Options(**options), lambda *_: None)

    def solve(self, case, flexible_kva):
        """For (points, houses): each node's (points,) volts, and line's (points, 4) loadings.

        The fourth is the return current.
        """
        engine = dss.NewContext()
        engine.Commands(self.model)
        engine.Solution.Convergence(1e-10)
        engine.Solution.MaxIterations(200)
        volts, loadings = [], []
        for point in flexible_kva:
            for customer, kva in zip(case.customers, point, strict=True):
                engine.Loads.Name(customer.id)
                engine.Loads.kW(customer.load_kw - kva.real)
                engine.Loads.kvar(customer.load_kvar - kva.imag)
            engine.Solution.Solve()
            assert engine.Solution.Converged()
            volts.append(np.array(engine.Circuit.AllBusVMag()) / NOMINAL_V)
            amps = np.array([engine.CktElement.Currents()[:6] for _ in engine.Lines]).view(complex)
            loadings.append(np.abs(np.c_[amps, amps.sum(axis=1)]) / self.rating_a)
        return (
            dict(zip(engine.Circuit.AllNodeNames(), np.transpose(volts), strict=True)),
            {f"line.span{k}": column for k, column in enumerate(np.swapaxes(loadings, 0, 1), 1)},
        )
