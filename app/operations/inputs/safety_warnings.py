"""Warnings that bear on safety, which are alerts until an operator accepts them."""

from collections.abc import Iterable
from datetime import datetime

from sqlalchemy.orm import Session

from app.errors import ConflictError
from app.operations.access import Principal
from app.operations.inputs.networks import network_in_use, require_network
from app.operations.inputs.outdated import FORECAST_ERROR_IGNORED
from app.operations.inputs.plan_warnings import plan_warnings
from app.schemas.feeders import AcceptedWarning, WarningToAccept
from app.store.tables import Feeder, Json
from solver_core.errors import InputProblem
from solver_core.formats.case import NetworkSettings
from solver_core.formats.report import ImportReport, bears_on_safety, standing_warnings
from solver_core.formats.result import Notice

# The same in every interval, unlike a result's warning, so that it is accepted once.
ERROR_IGNORED = Notice(
    code=FORECAST_ERROR_IGNORED,
    message="forecasts state an error, but the policy's gamma is 0, so designs allow for none",
)


def import_warnings(report: Json, settings: Json) -> list[Notice]:
    standing = standing_warnings(ImportReport.model_validate(report), NetworkSettings(**settings))
    return [each for each in standing if bears_on_safety(each.code)]


def unaccepted(feeder: Feeder, warnings: Iterable[Notice]) -> list[Notice]:
    """A warning that names other elements or figures than the accepted one is a new warning."""
    accepted = {(each["code"], each["message"]) for each in feeder.accepted_warnings or ()}
    return [each for each in warnings if (each.code, each.message) not in accepted]


def accept_warning(
    session: Session, principal: Principal, feeder: Feeder, named: WarningToAccept, now: datetime
) -> list[AcceptedWarning]:
    """Returns the accepted warnings of that code. The feeder must be locked."""
    require_network(feeder)
    upload = network_in_use(session, feeder)
    assert upload.report is not None
    standing = import_warnings(upload.report, upload.settings)
    standing += plan_warnings(session, feeder, now)
    if feeder.policy["gamma"] == 0:
        standing.append(ERROR_IGNORED)
    of_code = [each for each in standing if each.code == named.code]
    if not of_code:
        raise ConflictError(
            InputProblem("code", f"the feeder has no warning {named.code!r} to accept")
        )
    meant = [each for each in of_code if named.message in (None, each.message)]
    if not meant:
        raise ConflictError(InputProblem("message", f"the warning now reads: {of_code[0].message}"))
    accepted = [
        *map(AcceptedWarning.model_validate, feeder.accepted_warnings or ()),
        *(
            AcceptedWarning(**dict(each), accepted_at=now, accepted_by=principal.key_id)
            for each in unaccepted(feeder, meant)
        ),
    ]
    feeder.accepted_warnings = [each.model_dump(mode="json") for each in accepted]
    return [each for each in accepted if Notice(code=each.code, message=each.message) in meant]
