"""A net's lines, transformers and sources in three phases.

The positive sequence is pandapower's. The zero sequence comes from the tables where they have it,
and each assumption made in its absence is recorded.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from math import inf, sqrt

import numpy as np

from solver_core.arrays import Complexes, Indices
from solver_core.errors import InputError, InputProblem
from solver_core.readers.assembly.supply import label_groups
from solver_core.readers.circuit import EARTH_NODE, Element, Source, Winding
from solver_core.readers.pandapower.cells import Row, number, rows, text, unique_names
from solver_core.readers.pandapower.grid import SEQUENCES, Grid, in_phases
from solver_core.readers.pandapower.vector_groups import vector_group, zero_sequence_s

# Three phase currents come back through one neutral like a phase conductor: Z0 = Z1 + 3 Z1.
ZERO_SEQUENCE_RATIO = 4.0
SHORT_CIRCUIT_VOLTAGE_FACTOR = 1.1  # IEC 60909's c, as pandapower applies it
# An ideal source has no admittance, so it gets an impedance that is this small on the net's rating.
IDEAL_SOURCE_PU = 1e-7
ANTI_FLOAT = 1e-8


def _is_unearthed(transformer: Row) -> bool:
    return bool(group := vector_group(transformer)) and not group.endswith("n")


class Equipment:
    """Builds the elements. `assumed` lists, by kind of assumption, the elements that needed it."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._net = grid, grid.net
        self._in_service = {grid.junction_of[index] for index, _ in rows(grid.net, "bus")}
        self._out_of_service = set(grid.junction_of[grid.net.bus.index]) - self._in_service
        self.assumed: dict[str, list[str]] = defaultdict(list)
        self.taps_ignored: list[str] = []
        self._level = self._number_levels()
        fed = [(self._level[self._grid.ends[b][1]], n, r) for n, b, r in self._branches("trafo")]
        self._earthed = {level for level, _, row in fed if not _is_unearthed(row)}
        self._earthed |= {
            self._level[grid.junction_of[r["bus"]]] for _, r in rows(grid.net, "ext_grid")
        }
        self._fed_by = {level: f"transformer.{name}" for level, name, _ in fed}

    def unearthed_supply(self, junction: int) -> str | None:
        """The transformer that feeds the junction, if nothing that feeds it is earthed."""
        level = self._level[junction]
        return None if level in self._earthed else self._fed_by.get(level)

    def _number_levels(self) -> Indices:
        """(junctions,) the same for those that are joined without a transformer."""
        grid = self._grid
        series = [
            branch for table in ("line", "impedance") for _, branch, _ in self._branches(table)
        ]
        if "switch" in grid.first_branch:
            count = np.count_nonzero(self._net["_impedance_bb_switches"])
            series += range(grid.first_branch["switch"], grid.first_branch["switch"] + count)
        return label_groups(len(grid.names), grid.ends[series].tolist())

    def elements(self) -> list[Element]:
        return [
            *(self._line(*found) for found in self._branches("line")),
            *(self._transformer(*found) for found in self._branches("trafo")),
            *(self._three_winding(*found) for found in self._branches("trafo3w")),
            *(self._impedance(*found) for found in self._branches("impedance")),
            *self._resistive_switches(),
            *self._shunts(),
        ]

    def sources(self) -> list[Source]:
        slack_generators = [(i, row) for i, row in rows(self._net, "gen") if row.get("slack")]
        ratings_mva = [*self._net.trafo["sn_mva"], *self._net.trafo3w["sn_hv_mva"]]
        largest_mva = np.nanmax([1.0, self._net.load["p_mw"].abs().sum(), *ratings_mva])
        return [
            self._source(f"{table}.{unique_names(self._net, table)[index]}", row, largest_mva)
            for table, found in (
                ("ext_grid", rows(self._net, "ext_grid")),
                ("gen", slack_generators),
            )
            for index, row in found
            if self._grid.junction_of[row["bus"]] in self._in_service
        ]

    def _branches(self, table: str) -> Iterator[tuple[str, int, Row]]:
        names = unique_names(self._net, table)
        for index, row in rows(self._net, table):
            branch = self._grid.branch(table, index)
            if not self._out_of_service.intersection(self._grid.ends[branch]):
                yield names[index], branch, row

    def _series(self, name: str, branch: int, zero: Complexes, amps: float, code: str) -> Element:
        nodes, positive = (
            self._grid.nodes(*self._grid.ends[branch]),
            self._grid.admittance_s[branch],
        )
        return Element(
            name,
            nodes,
            in_phases(zero, positive, positive),
            joins=tuple(zip(nodes[:3], nodes[3:], strict=True)),
            ratings_a=dict.fromkeys(range(3), amps if amps > 0 else inf),
            line_code=code,
        )

    def _line(self, name: str, branch: int, row: Row) -> Element:
        name = f"line.{name}"
        ohms_per_km = complex(number(row, "r0_ohm_per_km", 0), number(row, "x0_ohm_per_km", 0))
        if not (ohms_per_km.real and ohms_per_km.imag):
            usual = ZERO_SEQUENCE_RATIO * complex(row["r_ohm_per_km"], row["x_ohm_per_km"])
            filled = complex(ohms_per_km.real or usual.real, ohms_per_km.imag or usual.imag)
            self.assumed["line"] += [name] if filled != ohms_per_km else []
            ohms_per_km = filled
        if not ohms_per_km:
            raise InputError(
                InputProblem(name, "has no impedance: join its buses with a switch instead")
            )
        series_s = row["parallel"] / (ohms_per_km * row["length_km"])
        farads = number(row, "c0_nf_per_km", row["c_nf_per_km"]) * 1e-9 * row["length_km"]
        end_s = 1j * np.pi * self._net.f_hz * farads * row["parallel"]
        zero = np.array([[series_s + end_s, -series_s], [-series_s, series_s + end_s]])
        amps = 1e3 * number(row, "max_i_ka", inf) * number(row, "df", 1) * row["parallel"]
        return self._series(name, branch, zero, amps, text(row, "std_type"))

    def _impedance(self, name: str, branch: int, row: Row) -> Element:
        name = f"impedance.{name}"
        ohms = complex(row["rft_pu"], row["xft_pu"])
        zero_ohms = complex(number(row, "rft0_pu", 0), number(row, "xft0_pu", 0))
        self.assumed["line"] += [] if zero_ohms else [name]
        share = ohms / zero_ohms if zero_ohms else 1 / ZERO_SEQUENCE_RATIO
        return self._series(name, branch, self._grid.admittance_s[branch] * share, inf, "")

    def _resistive_switches(self) -> Iterator[Element]:
        """Closed switches between buses are branches only where they have an impedance."""
        grid, names = self._grid, unique_names(self._net, "switch")
        resistive = self._net.switch[self._net["_impedance_bb_switches"].astype(bool)]
        for position, (index, row) in enumerate(resistive.iterrows()):
            branch, amps = grid.first_branch["switch"] + position, 1e3 * number(row, "in_ka", inf)
            yield self._series(
                f"switch.{names[index]}", branch, grid.admittance_s[branch], amps, ""
            )

    def _shunts(self) -> Iterator[Element]:
        for junction in np.flatnonzero(self._grid.shunt_s).tolist():
            admittance_s = np.eye(3, dtype=complex) * self._grid.shunt_s[junction]
            name = f"shunt.{self._grid.names[junction]}"
            yield Element(name, self._grid.nodes(junction), admittance_s)

    def _wound(
        self,
        name: str,
        sides: list[tuple[int, float, float]],
        zero: Complexes,
        positive: Complexes,
    ) -> Element:
        """A transformer, from each side's junction, rated kV and usable MVA."""
        nodes = self._grid.nodes(*(junction for junction, _, _ in sides))
        rated = [(kv, mva) for _, kv, mva in sides for _ in range(3)]
        # A phase shift turns the negative sequence the other way, which transposes its matrix.
        admittance_s = in_phases(
            zero + ANTI_FLOAT * np.diag(positive.diagonal()), positive, positive.T
        )
        return Element(
            name,
            nodes,
            admittance_s,
            windings=tuple(
                Winding((node, EARTH_NODE), 1e3 * kv / sqrt(3))
                for node, (kv, _) in zip(nodes, rated, strict=True)
            ),
            ratings_a={k: 1e3 * mva / (sqrt(3) * kv) for k, (kv, mva) in enumerate(rated)},
            rating_kva=1e3 * max(mva for _, _, mva in sides),
        )

    def _transformer(self, name: str, branch: int, row: Row) -> Element:
        name, positive = f"transformer.{name}", self._grid.admittance_s[branch]
        mva = row["sn_mva"] * row["parallel"] * number(row, "df", 1)
        high, low = self._grid.ends[branch]
        sides = [(high, row["vn_hv_kv"], mva), (low, row["vn_lv_kv"], mva)]
        group = vector_group(row)
        if not (group and number(row, "vk0_percent")):
            self.assumed["transformer"].append(name)
        self._note_ignored_tap(name, row)
        zero = zero_sequence_s(name, row, positive)
        # A level with no other path to earth keeps this one, in which no current then flows.
        if _is_unearthed(row) and self._level[low] in self._earthed:
            zero = np.zeros_like(zero)
        return replace(self._wound(name, sides, zero, positive), is_delta_delta=group == "dd")

    def _note_ignored_tap(self, name: str, row: Row) -> None:
        neutral = number(row, "tap_neutral", 0)
        has_step = number(row, "tap_step_percent") or number(row, "tap_step_degree")
        acts = text(row, "tap_dependency_table") == "true" or (
            has_step and all(text(row, f"tap_{key}") for key in ("changer_type", "side", "neutral"))
        )
        if number(row, "tap_pos", neutral) != neutral and not acts:
            self.taps_ignored.append(name)

    def _three_winding(self, name: str, first_branch: int, row: Row) -> Element:
        """pandapower has three branches to a star point, which is eliminated here."""
        name, step = f"transformer.{name}", len(self._net.trafo3w)
        self.assumed["transformer"].append(name)
        self._note_ignored_tap(name, row)
        star, sides = np.zeros((4, 4), dtype=complex), []
        for k, (side, ends) in enumerate((("hv", [0, 3]), ("mv", [3, 1]), ("lv", [3, 2]))):
            branch = first_branch + k * step
            star[np.ix_(ends, ends)] += self._grid.admittance_s[branch]
            junction = self._grid.ends[branch][min(k, 1)]
            if junction in self._out_of_service:
                raise InputError(InputProblem(name, f"is in service, but its {side}_bus is not"))
            sides.append((junction, row[f"vn_{side}_kv"], row[f"sn_{side}_mva"]))
        positive = star[:3, :3] - np.outer(star[:3, 3], star[3, :3]) / star[3, 3]
        return self._wound(name, sides, np.diag(positive.diagonal() * [0, 1, 1]), positive)

    def _source(self, name: str, row: Row, largest_mva: float) -> Source:
        junction = int(self._grid.junction_of[row["bus"]])
        kv, nodes = float(self._grid.base_kv[junction]), self._grid.nodes(junction)
        ideal_ohm = negative_ohm = 1j * IDEAL_SOURCE_PU * kv**2 / largest_mva
        if (short_circuit_mva := number(row, "s_sc_max_mva", 0)) > 0:
            slope = complex(number(row, "rx_max", 0.1), 1)
            negative_ohm = (
                SHORT_CIRCUIT_VOLTAGE_FACTOR * kv**2 / short_circuit_mva * slope / abs(slope)
            )
        zero_ohm = (
            negative_ohm.imag * number(row, "x0x_max", 0) * complex(number(row, "r0x0_max", 0), 1)
        )
        if not (zero_ohm and short_circuit_mva > 0):
            self.assumed["source"].append(name)
        ohms = (zero_ohm or negative_ohm, ideal_ohm, negative_ohm)
        zero, positive, negative = (np.array([[1 / z]]) for z in ohms)
        phase_v = 1e3 * kv / sqrt(3)
        volts = phase_v * np.exp(1j * np.radians(number(row, "va_degree", 0))) * SEQUENCES[:, 1]
        windings = tuple(Winding((node, EARTH_NODE), phase_v) for node in nodes)
        element = Element(
            name, nodes, in_phases(zero, positive, negative), windings=windings, where=name
        )
        return Source(element, volts / ideal_ohm, row["vm_pu"])
