"""A `Network` as bytes: a NumPy archive of plain arrays and one JSON document, with no pickles."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from solver_core.errors import InputError, InputProblem
from solver_core.formats.report import Geometry, ImportReport
from solver_core.network.model import Conductors, Network, Ports, VoltagePoints
from solver_core.network.upgrade import from_format_1

FORMAT_VERSION = 2
SPARSE_PARTS = ("data", "indices", "indptr")


def dump_network(network: Network) -> bytes:
    """Equal networks give equal bytes."""
    conductors = network.conductors
    document = {
        "version": FORMAT_VERSION,
        "node_names": network.node_names,
        "customer_ids": network.customer_ids,
        "elements": conductors.elements,
        "line_codes": conductors.line_codes,
        "geometry": network.geometry.model_dump(mode="json"),
        "report": network.report.model_dump(mode="json"),
    }
    arrays: dict[str, Any] = {
        "document": np.frombuffer(json.dumps(document).encode(), dtype=np.uint8),
        "node_bus": network.node_bus,
        "source_a": network.source_a,
        "source_a_per_pu": network.source_a_per_pu,
        "model_load_kva": network.model_load_kva,
        "port_customer": network.ports.customer,
        "port_nodes": network.ports.nodes,
        "point_nodes": network.voltage_points.nodes,
        "point_base_v": network.voltage_points.base_v,
        "point_base_multiple": network.voltage_points.base_multiple,
        "point_is_between_phases": network.voltage_points.is_between_phases,
        "point_serves_customers": network.voltage_points.serves_customers,
        "rating_a": conductors.rating_a,
        "is_return": conductors.is_return,
    }
    for part in SPARSE_PARTS:
        arrays[f"admittance_s_{part}"] = getattr(network.admittance_s, part)
        arrays[f"amps_per_volt_{part}"] = getattr(conductors.amps_per_volt, part)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def load_network(stored: bytes) -> Network:
    """The network that `dump_network` stored, in this format or an earlier one."""
    with _opened(stored) as (document, arrays):
        if (version := document["version"]) == FORMAT_VERSION:
            return _network(document, arrays)
        if version == 1:
            points, conductors = len(arrays["point_nodes"]), len(arrays["rating_a"])
            added = {
                "point_base_multiple": np.ones(points),
                "point_is_between_phases": np.zeros(points, dtype=bool),
                "is_return": np.zeros(conductors, dtype=bool),
            }
            return from_format_1(_network(document, {**arrays, **added}))
    problem = f"it is stored in format {version}, and this Leeway reads up to {FORMAT_VERSION}"
    raise InputError(InputProblem("network", problem))


def stored_version(stored: bytes) -> int:
    """Below `FORMAT_VERSION`, read the model again: bases, customers and warnings may differ."""
    with _opened(stored) as (document, _):
        return int(document["version"])


@contextmanager
def _opened(stored: bytes) -> Iterator[tuple[dict[str, Any], Mapping[str, Any]]]:
    try:
        with np.load(io.BytesIO(stored), allow_pickle=False) as arrays:
            yield json.loads(arrays["document"].tobytes()), arrays
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(InputProblem("network", "the stored network is damaged")) from error


def _network(document: dict[str, Any], arrays: Mapping[str, Any]) -> Network:
    def sparse(kind: Any, name: str, rows: int) -> Any:
        parts = tuple(arrays[f"{name}_{part}"] for part in SPARSE_PARTS)
        matrix = kind(parts, shape=(rows, len(document["node_names"])))
        matrix.check_format(full_check=True)
        return matrix

    return Network(
        node_names=tuple(document["node_names"]),
        node_bus=arrays["node_bus"],
        admittance_s=sparse(csc_array, "admittance_s", len(document["node_names"])),
        source_a=arrays["source_a"],
        source_a_per_pu=arrays["source_a_per_pu"],
        customer_ids=tuple(document["customer_ids"]),
        model_load_kva=arrays["model_load_kva"],
        ports=Ports(arrays["port_customer"], arrays["port_nodes"]),
        voltage_points=VoltagePoints(
            nodes=arrays["point_nodes"],
            base_v=arrays["point_base_v"],
            base_multiple=arrays["point_base_multiple"],
            is_between_phases=arrays["point_is_between_phases"],
            serves_customers=arrays["point_serves_customers"],
        ),
        conductors=Conductors(
            elements=tuple(document["elements"]),
            line_codes=tuple(document["line_codes"]),
            rating_a=arrays["rating_a"],
            amps_per_volt=sparse(csr_array, "amps_per_volt", len(document["elements"])),
            is_return=arrays["is_return"],
        ),
        geometry=Geometry.model_validate(document["geometry"]),
        report=ImportReport.model_validate(document["report"]),
    )
