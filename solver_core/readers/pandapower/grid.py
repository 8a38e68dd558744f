"""pandapower's own positive-sequence model of a net, with taps set and switches applied."""

from dataclasses import dataclass

import numpy as np
from pandapower.auxiliary import _add_ppc_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.idx_bus import BASE_KV, BS, GS
from pandapower.pypower.makeYbus import branch_vectors

from solver_core.arrays import Complexes, Indices, Reals
from solver_core.readers.pandapower.cells import Net, unique_names
from solver_core.readers.pandapower.options import circuit_options

PHASES = (1, 2, 3)
_ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))
# Zero, positive and negative sequence as columns of phase values.
SEQUENCES = np.column_stack([np.ones(3), _ROTATION, _ROTATION.conj()])


def in_phases(zero: Complexes, positive: Complexes, negative: Complexes) -> Complexes:
    """(3 terminals, 3 terminals) admittances from the sequences' (terminals, terminals) ones."""
    parts = [
        np.kron(admittance, np.outer(sequence, sequence.conj()) / 3)
        for admittance, sequence in zip((zero, positive, negative), SEQUENCES.T, strict=True)
    ]
    return np.asarray(sum(parts), dtype=complex)


@dataclass(frozen=True)
class Grid:
    """A *junction* is a bus, several joined by closed switches, or the end at an open switch."""

    net: Net
    junction_of: Indices  # by bus index
    names: list[str]  # (junctions,)
    base_kv: Reals  # (junctions,) phase to phase
    shunt_s: Complexes  # (junctions,)
    ends: Indices  # (branches, 2) junctions
    admittance_s: Complexes  # (branches, 2, 2)
    first_branch: dict[str, int]  # by table

    def nodes(self, *junctions: int) -> tuple[str, ...]:
        return tuple(
            f"{self.names[junction]}.{phase}" for junction in junctions for phase in PHASES
        )

    def branch(self, table: str, index: int) -> int:
        return self.first_branch[table] + int(self.net[table].index.get_loc(index))


def build_grid(net: Net) -> Grid:
    """The public `to_ppc` won't do: it drops the branches' order and their shunt conductance."""
    net["_options"] = {}
    _add_ppc_options(
        net,
        calculate_voltage_angles=True,
        check_connectivity=False,
        mode="pf",
        init_vm_pu="flat",
        init_va_degree="flat",
        enforce_p_lims=False,
        enforce_q_lims=False,
        recycle=None,
        voltage_depend_loads=False,
        **{"trafo_model": "t", "switch_rx_ratio": 2, **circuit_options(net)},
    )
    case, lookups = _pd2ppc(net)[0], net["_pd2ppc_lookups"]
    base_kv = case["bus"][:, BASE_KV].real
    ends = case["branch"][:, [F_BUS, T_BUS]].real.astype(np.int64)
    to_to, from_from, from_to, to_from = branch_vectors(case["branch"], len(ends))
    per_unit = np.moveaxis(np.array([[from_from, from_to], [to_from, to_to]]), -1, 0)
    junction_of = lookups["bus"]
    names = [f"open end {junction}" for junction in range(len(base_kv))]
    for index, name in reversed(unique_names(net, "bus").items()):
        names[junction_of[index]] = name
    return Grid(
        net=net,
        junction_of=junction_of,
        names=names,
        base_kv=base_kv,
        shunt_s=(case["bus"][:, GS] + 1j * case["bus"][:, BS]) / base_kv**2,
        ends=ends,
        admittance_s=per_unit
        * case["baseMVA"]
        / (base_kv[ends][:, :, None] * base_kv[ends][:, None]),
        first_branch={table: int(span[0]) for table, span in lookups["branch"].items()},
    )
