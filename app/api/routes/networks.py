"""A feeder's network model."""

from typing import Annotated
from urllib.parse import quote

from fastapi import File, Form, Response, UploadFile
from pydantic import BeforeValidator, ValidationError
from starlette.datastructures import UploadFile as FilePart

from app.api.documents import MODEL_FILE, json_document, model_file
from app.api.guard import guarded_router
from app.api.parameters import Call
from app.api.problems import validation_fault
from app.operations.inputs import networks
from app.operations.inputs.feeders import describe_feeders
from app.schemas.common import Text
from app.schemas.feeders import FeederState, SettingsChanges
from solver_core.errors import InputError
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


@router.put("/feeders/{feeder_id}/network", status_code=202)
def upload_network(
    call: Call,
    feeder_id: Text,
    response: Response,
    model: ModelPart,
    settings: SettingsPart = None,
) -> FeederState:
    """A worker imports it. Poll the feeder until `network.status` is `ready` or `failed`."""
    parsed, content = None if settings is None else _parse_settings(settings), model.file.read()
    with call.changing_feeder(feeder_id) as (session, feeder):
        networks.upload_network(session, feeder, model.filename or "", content, parsed, call.now)
        state = describe_feeders(session, [feeder])[0]
    call.service.wake_workers()
    response.headers["Location"] = f"/v1/feeders/{quote(feeder_id)}"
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
def get_network_model(call: Call, feeder_id: Text) -> Response:
    """The upload that designs use."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        return model_file(networks.network_in_use(session, feeder))


@router.get("/feeders/{feeder_id}/network/geometry", response_model=Geometry)
def get_network_geometry(call: Call, feeder_id: Text) -> Response:
    with call.reading_feeder(feeder_id) as (session, feeder):
        geometry = networks.network_in_use(session, feeder).geometry
    assert geometry is not None
    return json_document(geometry)


def _parse_settings(text: str) -> NetworkSettings:
    try:
        return NetworkSettings.model_validate_json(text)
    except ValidationError as error:
        faults = [validation_fault(each, ("settings", *each["loc"])) for each in error.errors()]
        raise InputError(*faults) from None
