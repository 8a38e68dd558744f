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

    poll_capability_s: Rate = Field(default=300, description="The pollRate of DeviceCapability")
    poll_devices_s: Rate = Field(
        default=300, description="The pollRate of the EndDeviceList and the SubscriptionList"
    )
    poll_assignments_s: Rate = Field(
        default=300, description="The pollRate of the FunctionSetAssignmentsList"
    )
    poll_programs_s: Annotated[int, Field(ge=1, le=240)] = Field(
        default=60, description="The pollRate of programs and controls. A short gate lowers it"
    )
    poll_ders_s: Rate = Field(default=300, description="The pollRate of the DERList")
    poll_mirrors_s: Rate = Field(
        default=300, description="The pollRate of the MirrorUsagePointList"
    )
    post_rate_s: Rate = Field(default=300, description="The postRate of devices and mirrors")
    version: Version = Field(
        default="1.2",
        description="The CSIP-AUS that is served. A client's own follows the documents it sends",
    )


class CsipClientSettings(CsipSettings):
    """Those of one certificate. What was never set for it follows the settings for all."""

    notification_hosts: Annotated[list[Host], Field(max_length=100)] = Field(
        default_factory=list,
        description="Where an aggregator's notifications may go, each as `host` or `host:port`",
    )
    blocked: bool = Field(default=False, description="Refuses every request of this certificate")


class CsipFeederSettings(Body):
    """How a feeder's controls are sent. In a change, a field left out stays as it is."""

    ramp_s: Annotated[int, Field(ge=1, le=600)] = Field(
        default=10,
        description="The time to reach a new limit. At most a third of an interval is sent",
    )
    fallback_controls: bool = Field(
        default=True,
        description="Whether an interval with no design or override has a control. If not, "
        "devices follow their defaults, which have the same limits",
    )


class CsipSubscriptionState(Answer):
    """A subscription, and how its notifications are going."""

    id: int = Field(description="The end of its CSIP-AUS address")
    client_lfdi: str = Field(description="The LFDI of the aggregator's certificate")
    subscribed_resource: str = Field(description="The address of what it follows")
    notification_uri: str = Field(description="Where its notifications go")
    failures: int = Field(description="The attempts that have failed since the last success")
    last_error: str | None = Field(description="Why the latest of those failed")


class CsipDeviceState(Answer):
    """A device that has registered or polled. One that waits has no `feeder` or `customer`.

    `aggregator` registered it, if one did. `connection_point_id` is the client's own word.
    `output_kw` is the latest mirrored reading of the device itself.
    """

    lfdi: str
    aggregator: str | None
    connection_point_id: str | None
    feeder: str | None
    customer: str | None
    registered_at: datetime
    output_kw: float | None
    output_at: datetime | None
    ignored_limits: str | None = Field(
        description="The directions in which it has power, but says that it follows no limit"
    )


class CsipResponse(Answer):
    """`status` is that of IEEE 2030.5: 1 received, 2 started, 3 completed, 6 cancelled and
    7 superseded, among others. `time` is by the device's clock."""

    status: int
    time: datetime


class CsipControl(Answer):
    """A control as it was sent. `export_kw` and `import_kw` are set where they limit the device."""

    mrid: str
    lfdi: str
    start: datetime
    end: datetime
    site_export_kw: float
    site_import_kw: float
    export_kw: float | None
    import_kw: float | None
    disconnect: bool = Field(description="Whether it orders the device to disconnect")
    ramp_s: int | None = Field(description="The time that it gives to reach its limits")
    fetched_at: datetime | None = Field(description="When it was first polled for or notified")
    created_at: datetime
    cancelled_at: datetime | None
    responses: list[CsipResponse]
