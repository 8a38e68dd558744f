"""A feeder's network model."""

import re
from typing import Annotated
from urllib.parse import quote

from fastapi import Depends, File, Form, Query, Request, Response, UploadFile
from pydantic import BeforeValidator, ValidationError
from starlette.datastructures import UploadFile as FilePart

from app.api.documents import MODEL_FILE, json_document, model_file
from app.api.guard import guarded_router
from app.api.parameters import Call
from app.api.problems import validation_fault
from app.operations.inputs import networks, plans
from app.operations.inputs.feeders import describe_feeders
from app.schemas.common import Text, Time
from app.schemas.feeders import FeederState, SettingsChanges
from app.schemas.plans import MARGIN, MAX_MARGIN_MINUTES, VALID_FROM, VALID_UNTIL, PlanPeriod
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import NetworkSettings
from solver_core.formats.report import Geometry

router = guarded_router("Networks")


def _text_of(part: object) -> object:
    """Clients send JSON as a field or as a file."""
    return part.file.read() if isinstance(part, FilePart) else part


ModelPart = Annotated[
    UploadFile,
    File(description="An OpenDSS file, a zip of a model of several files, or pandapower JSON."),
]
SettingsPart = Annotated[
    str | None,
    BeforeValidator(_text_of),
    Form(
        description="JSON: a case file's `network` without `path`. If this is left out, the "
        "feeder keeps its settings, so the default is only that of a first upload",
        json_schema_extra={"default": "{}"},
    ),
]
FromPart = Annotated[
    Time | None,
    Form(description=f"{VALID_FROM}. With this or `valid_until`, the upload is a planned model"),
]
UntilPart = Annotated[
    Time | None, Form(description=f"{VALID_UNTIL}. Without this, a plan holds until cancelled")
]
MarginPart = Annotated[int, Form(ge=0, le=MAX_MARGIN_MINUTES, description=MARGIN)]
ModelAt = Annotated[
    Time | None, Query(description="The time at which the model holds. Defaults to now.")
]
Standing = Annotated[bool, Query(description="The standing model, whatever is planned.")]

_PARTS = ("model", "settings", *PlanPeriod.model_fields)


_LIKE_A_PERIOD = re.compile(
    r"valid|margin|period|(?<![a-z])(start|begin|from|since|end|until|to)(s|time|date)?(?![a-z])",
    re.IGNORECASE,
)


async def _refuse_misnamed_period(request: Request) -> None:
    """Other parts have always been ignored. But a plan must not replace the standing model."""
    unknown = [name for name in await request.form() if name not in _PARTS]
    if misnamed := [name for name in unknown if _LIKE_A_PERIOD.search(name)]:
        message = f"is no part of this form, which has {', '.join(_PARTS)}"
        raise InputError(*(InputProblem(name[:200], message) for name in misnamed))


@router.put(
    "/feeders/{feeder_id}/network",
    status_code=202,
    dependencies=[Depends(_refuse_misnamed_period)],
)
def upload_network(
    call: Call,
    feeder_id: Text,
    response: Response,
    model: ModelPart,
    settings: SettingsPart = None,
    valid_from: FromPart = None,
    valid_until: UntilPart = None,
    margin_minutes: MarginPart = 0,
) -> FeederState:
    """A worker imports it. Poll the feeder until `network.status` is `ready` or `failed`.

    With a period, it leaves the standing model and `network` as they are. Poll the plan that
    `Location` names instead. Its `settings` are laid over the standing model's.
    """
    parsed, content = None if settings is None else _parse_settings(settings), model.file.read()
    filename, location = model.filename or "", f"/v1/feeders/{quote(feeder_id)}"
    period = PlanPeriod(
        valid_from=valid_from, valid_until=valid_until, margin_minutes=margin_minutes
    )
    if margin_minutes and not (valid_from or valid_until):
        raise InputError(InputProblem("margin_minutes", "needs valid_from or valid_until"))
    with call.changing_feeder(feeder_id) as (session, feeder):
        if valid_from or valid_until:
            plan = plans.add_plan(session, feeder, filename, content, parsed, period, call.now)
            location += f"/network/plans/{plan.id}"
        else:
            networks.upload_network(session, feeder, filename, content, parsed, call.now)
        state = describe_feeders(session, [feeder])[0]
    call.service.wake_workers()
    response.headers["Location"] = location
    return state


@router.patch("/feeders/{feeder_id}/network/settings")
def change_network_settings(call: Call, feeder_id: Text, body: SettingsChanges) -> FeederState:
    """They apply at once, unless `network.status` is then `importing`, as for a new `master`."""
    with call.changing_feeder(feeder_id) as (session, feeder):
        networks.change_settings(session, feeder, body, call.now)
        state = describe_feeders(session, [feeder])[0]
    call.service.wake_workers()
    return state


@router.get("/feeders/{feeder_id}/network/model", **MODEL_FILE)
def get_network_model(
    call: Call, feeder_id: Text, at: ModelAt = None, standing: Standing = False
) -> Response:
    """The upload that designs use. A plan that is not `ready` is passed over."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        if standing:
            return model_file(networks.network_in_use(session, feeder))
        return model_file(networks.network_at(session, feeder, at or call.now))


@router.get("/feeders/{feeder_id}/network/geometry", response_model=Geometry)
def get_network_geometry(call: Call, feeder_id: Text, at: ModelAt = None) -> Response:
    """Of the model that holds at the time. A plan that is not `ready` is passed over."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        geometry = networks.network_at(session, feeder, at or call.now).geometry
    assert geometry is not None
    return json_document(geometry)


def _parse_settings(text: str) -> NetworkSettings:
    try:
        return NetworkSettings.model_validate_json(text)
    except ValidationError as error:
        faults = [validation_fault(each, ("settings", *each["loc"])) for each in error.errors()]
        raise InputError(*faults) from None
