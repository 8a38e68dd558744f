"""Runs, and the files that let each interval be replayed."""

from typing import Annotated

from fastapi import Query, Response

from app.api.documents import MODEL_FILE, json_document, model_file
from app.api.guard import guarded_router
from app.api.parameters import At, Call, Paging
from app.operations.access import find_feeder, find_run
from app.operations.designing import run_history, runs
from app.schemas.common import Page, Text
from app.schemas.runs import NewRun, RunDetail, RunSummary
from solver_core.formats.case import Case
from solver_core.formats.result import Result

router = guarded_router("Runs")

Plain = Annotated[
    bool, Query(description="If the result rests on one sky, the one that was designed without it")
]


@router.post("/feeders/{feeder_id}/runs", status_code=202)
def start_run(call: Call, feeder_id: Text, body: NewRun, response: Response) -> RunDetail:
    with call.changing_feeder(feeder_id) as (session, feeder):
        run = run_history.describe_run(session, runs.start_run(session, feeder, body, call.now))
    call.service.wake_workers()
    response.headers["Location"] = f"/v1/runs/{run.id}"
    return run


@router.get("/feeders/{feeder_id}/runs")
def list_runs(call: Call, feeder_id: Text, page: Paging) -> Page[RunSummary]:
    """Newest first."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        return run_history.list_runs(session, feeder, page)


@router.get("/runs/{run_id}")
def get_run(call: Call, run_id: Text) -> RunDetail:
    with call.reading() as session:
        return run_history.describe_run(session, find_run(session, call.principal, run_id))


@router.post("/runs/{run_id}/cancel")
def cancel_run(call: Call, run_id: Text) -> RunDetail:
    """Stops the intervals that are unfinished. What was published stays."""
    with call.writing() as session:
        run = find_run(session, call.principal, run_id)
        feeder = find_feeder(session, call.principal, run.feeder_id, lock=True)
        runs.cancel_run(session, feeder, run, call.now)
        return run_history.describe_run(session, run)


@router.get("/runs/{run_id}/case", response_model=Case)
def get_run_case(call: Call, run_id: Text, at: At = None) -> Response:
    """The case file of one interval, by default the first."""
    with call.reading() as session:
        run = find_run(session, call.principal, run_id)
        return json_document(run_history.case_file(session, run, at))


@router.get("/runs/{run_id}/result", response_model=Result)
def get_run_result(call: Call, run_id: Text, at: At = None, plain: Plain = False) -> Response:
    """The result file of one interval, by default the first."""
    with call.reading() as session:
        run = find_run(session, call.principal, run_id)
        return json_document(run_history.result_file(session, run, at, plain=plain))


@router.get("/runs/{run_id}/model", **MODEL_FILE)
def get_run_model(call: Call, run_id: Text, at: At = None) -> Response:
    """The network that the interval's case names, even if it has since been replaced."""
    with call.reading() as session:
        run = find_run(session, call.principal, run_id)
        return model_file(run_history.network_used(session, run, at))
