"""Importing an uploaded model. For the solver process."""

import hashlib
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache

from app.jobs.calls import ImportCall
from app.schemas.feeders import ImportedNetwork
from solver_core.formats.case import NetworkSettings
from solver_core.formats.report import Geometry, ImportReport
from solver_core.network.model import Network
from solver_core.network.storage import dump_network
from solver_core.readers.network_file import read_upload


def import_model(call: ImportCall) -> ImportedNetwork:
    return _read(call.model, call.filename, call.settings.model_dump_json())


@lru_cache(maxsize=1)  # feeders that have no model of their own are often given one typical model
def _read(model: bytes, filename: str, settings_json: str) -> ImportedNetwork:
    network = read_upload(model, filename, NetworkSettings.model_validate_json(settings_json))
    return ImportedNetwork(
        stored_form=dump_network(network),
        digest=_digest(network),
        customer_ids=network.customer_ids,
        report=network.report,
        geometry_json=network.geometry.model_dump_json(),
        terminals=_terminals(network),
    )


def _terminals(network: Network) -> dict[str, tuple[float, float, int]]:
    """The API can't open a network, and needs these to fit a volt-var curve to a customer."""
    points, by_customer = network.voltage_points, defaultdict(list)
    nodes = points.nodes.tolist()
    across = {frozenset(pair): at for at, pair in enumerate(nodes)}
    # For a port that returns by earth where the node's own point is against a neutral.
    first_at = {pair[0]: at for at, pair in reversed([*enumerate(nodes)])}
    for customer, pair in zip(network.ports.customer, network.ports.nodes.tolist(), strict=True):
        at = across.get(frozenset(pair), first_at.get(pair[0], first_at.get(pair[1])))
        if at is not None:
            by_customer[network.customer_ids[customer]].append(at)
    found = {}
    for name, own in by_customer.items():
        base_v = points.base_v[own]
        multiple = base_v @ points.base_multiple[own] / base_v.sum()
        found[name] = (round(float(base_v.mean()), 6), round(float(multiple), 9), len(own))
    return found


def _digest(network: Network) -> str:
    """Envelopes don't depend on the report, the drawing or the model's own loads."""
    bare = replace(
        network,
        report=ImportReport(customers=0, buses=0, warnings=[], errors=[]),
        geometry=Geometry(buses=[], branches=[]),
        model_load_kva=network.model_load_kva[:0],
    )
    return hashlib.sha256(dump_network(bare)).hexdigest()
