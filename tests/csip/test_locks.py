"""Devices on a feeder that is locked."""

from dataclasses import replace

from fastapi.testclient import TestClient

from app.api.application import create_api
from tests.csip.driver import power, watts
from tests.csip.test_ratings import figures
from tests.service.driver import on_postgres
from tests.service.fleet import locked


@on_postgres
def test_a_poll_gets_an_override_though_its_ratings_must_wait(designed, stranger, service):
    stranger.register()
    stranger.rate(kind=4, rtgMaxW=power(6600))
    designed.register({"id": "birch", "lfdi": stranger.lfdi})
    with locked(service.database):
        assert watts(stranger.standing()[0])["opModExpLimW"] > 0
        designed.override(export_kw=0)
        assert watts(stranger.standing()[0])["opModExpLimW"] == 0
        assert figures(designed, "birch")[0] == 10
    stranger.controls()
    assert figures(designed, "birch")[0] == 6.6


def test_a_wait_that_runs_out_is_a_503(ash, switched_on):
    settings = switched_on.settings.model_copy(update={"lock_timeout_s": 0.1})
    ash.http = TestClient(create_api(replace(switched_on, settings=settings)))
    with locked(switched_on.database):
        answer = ash.rate(status=503, rtgMaxW=power(5000))
    assert (answer.headers["retry-after"], "holds a lock" in answer.text) == ("5", True)
    ash.rate(rtgMaxW=power(5000))
