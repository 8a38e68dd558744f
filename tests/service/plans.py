"""Planning switching through the API."""

import json
from datetime import datetime

from app.intervals import rfc3339
from tests.service.driver import FEEDER

PLANS = f"{FEEDER}/network/plans"


def as_sent(terms):
    return {name: rfc3339(v) if isinstance(v, datetime) else v for name, v in terms.items()}


def plan(operator, script, settings=None, status=202, feeder=FEEDER, **period):
    """Returns the plan's address, or the problem."""
    data = as_sent(period) | ({} if settings is None else {"settings": json.dumps(settings)})
    files = {"model": ("switched.dss", script)}
    answer = operator.send("PUT", f"{feeder}/network", files=files, data=data)
    assert answer.status_code == status, answer.text
    return answer.headers["location"] if answer.is_success else answer.json()
