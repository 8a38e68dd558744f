"""OpenDSS as the judge of operating points, sharing no code with the design."""

import itertools

import numpy as np
from opendssdirect import dss
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection

from tests.solver.cases import by_id, halfspaces
from tests.support.streets import NOMINAL_V

# A limit that idle already reaches may get this much worse, and twice that on a stressed feeder:
# see docs/promise.md.
ALLOWED_PU, ALLOWED_LOADING = 4e-5, 4e-4


class Oracle:
    def __init__(self, master, case):
        dss.Basic.AllowChangeDir(False)
        self.case, self.engine = case, dss.NewContext()
        engine = self.engine
        engine(f'redirect "{master}"')
        engine("set tolerance=1e-8 miniterations=12 maxiterations=100")
        engine("batchedit load..* model=1 vminpu=1e-4 vlowpu=1e-5 vmaxpu=1e3")
        engine(f"edit vsource.source pu={case.network.source_pu or 1}")
        engine("solve")
        names = engine.Circuit.AllNodeNames()
        phases = [n for n in names if not n.startswith("sourcebus") and not n.endswith(".4")]
        neutrals = [n[:-1] + "4" for n in phases]
        self.phases = [names.index(n) for n in phases]
        self.neutrals = [names.index(n) if n in names else -1 for n in neutrals]
        elements = engine.PDElements.AllNames()
        ratings = [self._ratings(element) for element in elements]
        # What a line's conductors don't balance returns by a neutral with the same rating.
        self.terminals = np.cumsum([0, *(len(row) for each in ratings for row in each)])[:-1]
        self.is_line = np.repeat([e.startswith("Line") for e in elements], list(map(len, ratings)))
        ratings_a = np.concatenate(ratings, axis=None)
        self.ratings_a = np.r_[ratings_a, ratings_a[self.terminals[self.is_line]]]
        self.fixed_kva = -np.array([complex(c.load_kw, c.load_kvar) for c in case.customers])

    def _ratings(self, element):
        engine = self.engine
        engine.Circuit.SetActiveElement(element)
        ratings = np.full(
            (engine.CktElement.NumTerminals(), engine.CktElement.NumConductors()), np.inf
        )
        kind, name = element.lower().split(".")
        if kind == "line":
            engine.Lines.Name(name)
            ratings[0] = self.case.network.line_ratings_a.get(
                engine.Lines.LineCode(), engine.Lines.NormAmps()
            )
        elif kind == "transformer":
            engine.Transformers.Name(name)
            for winding in range(2):
                engine.Transformers.Wdg(winding + 1)
                ratings[winding, :3] = engine.Transformers.kVA() / 3**0.5 / engine.Transformers.kV()
        return ratings

    def solve(self, injection_kva):
        """Phase-to-neutral voltages in per unit, and loadings."""
        engine = self.engine
        for customer, kva in zip(self.case.customers, injection_kva, strict=True):
            engine.Loads.Name(customer.id)
            engine.Loads.kW(-kva.real)
            engine.Loads.kvar(-kva.imag)
        engine.Solution.Solve()
        assert engine.Solution.Converged()
        volts = np.append(np.array(engine.Circuit.AllBusVolts()).view(complex), 0)
        amps = np.array(engine.PDElements.AllCurrents()).view(complex)
        across = volts[self.phases] - volts[self.neutrals]
        returning = np.add.reduceat(amps, self.terminals)[self.is_line]
        return np.abs(across) / NOMINAL_V, np.abs(np.r_[amps, returning]) / self.ratings_a

    def worst_excess(self, points_kva, error_kva=0):
        """How far any point passes a limit, or idle where that is worse. At most zero is secure."""
        policy, fixed_kva = self.case.policy, self.fixed_kva + error_kva
        idle_pu, idle_loading = self.solve(fixed_kva)
        beyond = np.r_[idle_pu - policy.v_max_pu, policy.v_min_pu - idle_pu, idle_loading - 1]
        times = 2 if beyond.max() > 0 else 1
        high = np.maximum(policy.v_max_pu, idle_pu + times * ALLOWED_PU)
        low = np.minimum(policy.v_min_pu, idle_pu - times * ALLOWED_PU)
        full = np.maximum(1, idle_loading + times * ALLOWED_LOADING)
        solved = (self.solve(fixed_kva + point) for point in points_kva)
        return max(np.r_[pu - high, low - pu, loading - full].max() for pu, loading in solved)


def every_corner(result):
    """Every combination of the polygons' corners and the polytopes' vertices."""
    place = {name: i for i, name in enumerate(by_id(result))}
    choices = [
        ([place[c.id]], np.array([[complex(*corner)] for corner in c.polygon]))
        for c in result.customers
        if c.polygon is not None
    ]
    choices += [([place[m] for m in c.members], vertices(c)) for c in result.cohorts]
    for picked in itertools.product(*(options for _, options in choices)):
        point = np.zeros(len(place), dtype=complex)
        for (columns, _), values in zip(choices, picked, strict=True):
            point[columns] = values
        yield point


def vertices(envelope):
    normals, bounds = halfspaces(envelope)
    size = normals.shape[1]
    centre = linprog(
        np.r_[np.zeros(size), -1], np.c_[normals, np.ones(len(bounds))], bounds, bounds=(None, None)
    ).x[:size]
    found = HalfspaceIntersection(np.c_[normals, -bounds], centre, qhull_options="QJ").intersections
    p, q = np.split(np.unique(found.round(6), axis=0), 2, axis=1)
    return p + 1j * q


def random_corners(result, count, seed):
    """The furthest points in random directions that lean, like the network, by phase groups."""
    rng, place = np.random.default_rng(seed), {name: i for i, name in enumerate(by_id(result))}
    for number in range(count):
        common = np.exp(2j * np.pi * rng.random())
        direction = common + (number % 3) * rng.normal(size=2 * len(place)).view(complex)
        point = np.zeros(len(place), dtype=complex)
        for i, customer in enumerate(result.customers):
            if customer.polygon is not None:
                corners = np.array([complex(*corner) for corner in customer.polygon])
                point[i] = corners[(corners * direction[i].conjugate()).real.argmax()]
        for envelope in result.cohorts:
            members = [place[member] for member in envelope.members]
            cost = -np.r_[direction[members].real, direction[members].imag]
            p, q = np.split(linprog(cost, *halfspaces(envelope), bounds=(None, None)).x, 2)
            point[members] = p + 1j * q
        yield point
