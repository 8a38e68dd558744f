"""A `Network` as bytes: a NumPy archive of plain arrays and one JSON document, with no pickles."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from solver_core.errors import Fault, InputError
from solver_core.formats.report import Geometry, ImportReport
from solver_core.network.model import Conductors, Network, Ports, VoltagePoints

FORMAT_VERSION = 1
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
        "point_serves_customers": network.voltage_points.serves_customers,
        "rating_a": conductors.rating_a,
    }
    for part in SPARSE_PARTS:
        arrays[f"admittance_s_{part}"] = getattr(network.admittance_s, part)
        arrays[f"amps_per_volt_{part}"] = getattr(conductors.amps_per_volt, part)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def load_network(stored: bytes) -> Network:
    """The network that `dump_network` stored."""
    try:
        with np.load(io.BytesIO(stored), allow_pickle=False) as arrays:
            document = json.loads(arrays["document"].tobytes())
            if (version := document["version"]) == FORMAT_VERSION:
                return _network(document, arrays)
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(Fault("network", "the stored network is damaged")) from error
    problem = f"it is stored in format {version}, and this Leeway reads format {FORMAT_VERSION}"
    raise InputError(Fault("network", problem))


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
            arrays["point_nodes"], arrays["point_base_v"], arrays["point_serves_customers"]
        ),
        conductors=Conductors(
            elements=tuple(document["elements"]),
            line_codes=tuple(document["line_codes"]),
            rating_a=arrays["rating_a"],
            amps_per_volt=sparse(csr_array, "amps_per_volt", len(document["elements"])),
        ),
        geometry=Geometry.model_validate(document["geometry"]),
        report=ImportReport.model_validate(document["report"]),
    )
