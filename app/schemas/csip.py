"""CSIP-AUS devices and their controls, as the operator sees them."""

from datetime import datetime

from app.schemas.common import Answer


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
    created_at: datetime
    cancelled_at: datetime | None
    responses: list[CsipResponse]
