"""A client of Leeway's HTTP API for aggregators and devices. It needs only the standard library."""

from leeway_client.client import Client
from leeway_client.errors import LeewayError, RefusedError, UnavailableError
from leeway_client.fleet import Changes, Fleet
from leeway_client.follower import Follower, Limits
from leeway_client.records import (
    Allocation,
    Bounds,
    Box,
    Breach,
    Capability,
    CohortEnvelope,
    Compliance,
    Declaration,
    Dispatch,
    Editions,
    Envelope,
    Feeder,
    Halfspaces,
    MemberBox,
    Notice,
    Reading,
    Schedule,
    Setpoint,
    Standing,
)

__all__ = [
    "Allocation",
    "Bounds",
    "Box",
    "Breach",
    "Capability",
    "Changes",
    "Client",
    "CohortEnvelope",
    "Compliance",
    "Declaration",
    "Dispatch",
    "Editions",
    "Envelope",
    "Feeder",
    "Fleet",
    "Follower",
    "Halfspaces",
    "LeewayError",
    "Limits",
    "MemberBox",
    "Notice",
    "Reading",
    "RefusedError",
    "Schedule",
    "Setpoint",
    "Standing",
    "UnavailableError",
]
