"""CSIP-AUS devices and their controls, as the operator sees them."""

import re
from datetime import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from app.schemas.common import Answer, Body

Version = Literal["1.2", "1.3", "1.3-beta/storage"]

_HOST = re.compile(r"(?:[a-z0-9](?:[a-z0-9.-]{0,251}[a-z0-9])?|\[[0-9a-f:]+\])(?::([0-9]{1,5}))?")


def _host_and_port(text: str) -> str:
    parts = _HOST.fullmatch(text.lower())
    if not parts or not 0 < int(parts[1] or 443) < 2**16:
        raise ValueError("must be a host, with a port unless that is 443, and nothing else")
    return parts[0]


Host = Annotated[str, AfterValidator(_host_and_port)]
Rate = Annotated[int, Field(ge=1, le=86_400)]


class CsipSettings(Body):
    """What clients are told. In a change, a field left out stays as it is."""

    poll_capability_s: Rate = 300
    """How often clients are to read DeviceCapability: its pollRate."""
    poll_devices_s: Rate = 300
    """The pollRate of the EndDeviceList and the SubscriptionList."""
    poll_assignments_s: Rate = 300
    """The pollRate of the FunctionSetAssignmentsList."""
    poll_programs_s: Annotated[int, Field(ge=1, le=240)] = 60
    """The pollRate of programs and controls. A short gate lowers it."""
    poll_ders_s: Rate = 300
    """The pollRate of the DERList."""
    poll_mirrors_s: Rate = 300
    """The pollRate of the MirrorUsagePointList."""
    post_rate_s: Rate = 300
    """How often clients are to send status and readings: the postRate of devices and mirrors."""
    version: Version = "1.2"
    """The CSIP-AUS that is served. A client's own follows the documents it sends."""


class CsipClientSettings(CsipSettings):
    """Those of one certificate. What was never set for it follows the settings for all."""

    notification_hosts: Annotated[list[Host], Field(max_length=100)] = Field(default_factory=list)
    """Where an aggregator's notifications may go, each as `host` or `host:port`."""
    blocked: bool = False
    """Refuses every request of this certificate."""


class CsipFeederSettings(Body):
    """How a feeder's controls are sent. In a change, a field left out stays as it is."""

    ramp_s: Annotated[int, Field(ge=1, le=600)] = 10
    """The time to reach a new limit. At most a third of an interval is sent."""
    fallback_controls: bool = True
    """Whether an interval with no design or override has a control. If not, devices follow their
    defaults, which have the same limits."""


class CsipSubscriptionState(Answer):
    """A subscription, and how its notifications are going."""

    id: int
    """The end of its CSIP-AUS address."""
    client_lfdi: str
    """The LFDI of the aggregator's certificate."""
    subscribed_resource: str
    """The address of what it follows."""
    notification_uri: str
    """Where its notifications go."""
    failures: int
    """The attempts that have failed since the last success."""
    last_error: str | None
    """Why the latest of those failed."""


class CsipDeviceState(Answer):
    """A device that has registered or polled."""

    lfdi: str
    """Identifies the device, as 40 hexadecimal digits."""
    aggregator: str | None
    """The name of the aggregator that registered it, if one did."""
    connection_point_id: str | None
    """Where the client says that it is connected, if it has said."""
    feeder: str | None
    """The id of its customer's feeder. Null while it waits to be admitted."""
    customer: str | None
    """The id of its customer. Null while it waits to be admitted."""
    registered_at: datetime
    """When it first registered or polled."""
    output_kw: float | None
    """The latest mirrored reading of the device itself, generation positive. Null if there is
    none."""
    output_at: datetime | None
    """The end of that reading."""
    ignored_limits: str | None
    """The directions in which it has power, but says that it follows no limit. Null if none."""


class CsipResponse(Answer):
    """What a device said about a control."""

    status: int
    """As in IEEE 2030.5: 1 received, 2 started, 3 completed, 6 cancelled and 7 superseded, among
    others."""
    time: datetime
    """When that happened, by the device's clock."""


class CsipControl(Answer):
    """A control as it was sent."""

    mrid: str
    """Identifies the DERControl to the device, as 32 hexadecimal digits."""
    lfdi: str
    """The LFDI of the device that it is for."""
    start: datetime
    """When it takes effect."""
    end: datetime
    """When it ends, which can be a little before its interval does, to leave time for a ramp."""
    site_export_kw: float
    """Its limit on export at the meter, `opModExpLimW`."""
    site_import_kw: float
    """Its limit on import at the meter, `opModImpLimW`."""
    export_kw: float | None
    """Its limit on the device's own output, `opModGenLimW`. Null if it has none."""
    import_kw: float | None
    """Its limit on what the device itself draws, `opModLoadLimW`. Null if it has none."""
    disconnect: bool
    """Whether it orders the device to disconnect."""
    ramp_s: int | None
    """The time that it gives to reach its limits, `rampTms`. Null if it gives none."""
    fetched_at: datetime | None
    """When it was first polled for or notified. Null if it has not been."""
    created_at: datetime
    """Its `creationTime`."""
    cancelled_at: datetime | None
    """When it was cancelled or superseded. Null if it was not."""
    responses: list[CsipResponse]
    """What the device has said about it. That shows receipt, and not compliance."""
