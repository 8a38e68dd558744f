"""A client of Leeway's HTTP API for aggregators and devices. It needs only the standard library."""

from leeway_client.client import Client
from leeway_client.errors import LeewayError, RefusedError, UnavailableError
from leeway_client.follower import Follower, Limits
from leeway_client.records import (
    Allocation,
    Box,
    Breach,
    Capability,
    CohortEnvelope,
    Compliance,
    Dispatch,
    Envelope,
    Halfspaces,
    MemberBox,
    Notice,
    Reading,
    Setpoint,
    Standing,
)

__all__ = [
    "Allocation",
    "Box",
    "Breach",
    "Capability",
    "Client",
    "CohortEnvelope",
    "Compliance",
    "Dispatch",
    "Envelope",
    "Follower",
    "Halfspaces",
    "LeewayError",
    "Limits",
    "MemberBox",
    "Notice",
    "Reading",
    "RefusedError",
    "Setpoint",
    "Standing",
    "UnavailableError",
]
