"""Designing on a script, and what OpenDSS finds at the corners of the envelopes."""

from itertools import product

import numpy as np
from opendssdirect import dss

from solver_core import design_envelopes
from solver_core.formats.case import CaseNetwork
from solver_core.readers.starting_case import starting_case


def designed(network, capability_kw, **settings):
    """From the case that `leeway case` writes, with `settings` in place of its own."""
    case, _ = starting_case(network, CaseNetwork(path="m"), capability_kw, capability_kw)
    chosen = CaseNetwork(**case.network.model_dump() | settings)
    return design_envelopes(network, case.model_copy(update={"network": chosen}))


def solved(script):
    dss.Basic.AllowChangeDir(False)
    engine = dss.NewContext()
    engine(script)
    engine("batchedit load..* model=1 vminpu=1e-4 vlowpu=1e-5 vmaxpu=1e3")
    engine("solve tolerance=1e-8 maxiterations=200")
    return engine


def corners(script, result):
    """OpenDSS, solved with each customer's load at either end of its envelope."""
    engine = solved(script)
    for ends_kw in product(*((-c.site_export_kw, c.site_import_kw) for c in result.customers)):
        for customer, kw in zip(result.customers, ends_kw, strict=True):
            engine(f"edit load.{customer.id} kw={kw} kvar=0")
        engine("solve")
        assert engine.Solution.Converged()
        yield engine


def amps(engine, element):
    engine.Circuit.SetActiveElement(element)
    return np.array(engine.CktElement.Currents()).view(complex)


def volts_across(engine, load):
    engine.Circuit.SetActiveElement(f"load.{load}")
    first, second = np.array(engine.CktElement.Voltages()).view(complex)[:2]
    return abs(first - second)
