"""What the tests of automatic forecasts and measured voltage share."""

from tests.service.driver import FEEDER, HALF_HOUR, MORNING

TEN = MORNING.replace(hour=10, minute=0)


def forecast_at(operator, at=TEN):
    [found] = operator.get(f"{FEEDER}/forecasts", from_=at, to=at + HALF_HOUR)["items"]
    found["kw"] = {each["id"]: each["load_kw"] for each in found["customers"]}
    found["origins"] = {name: each["origin"] for name, each in found["provenance"].items()}
    return found


def case_at(operator, at=TEN):
    first, *_ = operator.get(f"{FEEDER}/envelopes", from_=at, to=at + HALF_HOUR)["items"]
    return operator.get(f"/v1/runs/{first['run_id']}/case", at=at)
