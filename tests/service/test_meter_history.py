import numpy as np
from numpy.testing import assert_allclose

from app.intervals import Span
from app.operations.inputs.meter_history import latest_readings, meter_history
from tests.service.driver import HALF_HOUR, HOMES, NOON, reading

NAN = np.nan


def history(service, intervals=3):
    with service.database.reading() as session:
        return meter_history(session, "lane", Span(NOON, NOON + intervals * HALF_HOUR), HALF_HOUR)


def test_readings_of_any_length_are_averaged_over_time(imported, service):
    imported.measure(
        reading("ash", 3, (0, 10), voltage_v=240),
        reading("ash", -3, (10, 30), site_kvar=1),
        reading("ash", 9, (30, 35), voltage_v=250),
        reading("birch", 2, (-15, 45)),
        reading("cedar", 1, (0, 1440)),
    )
    found = history(service)
    assert found.customer_ids == list(HOMES)
    assert found.starts == [NOON + n * HALF_HOUR for n in range(3)]
    assert_allclose(found.site_kw.T, [[-1, NAN, NAN], [2, 2, NAN], [NAN] * 3, [NAN] * 3])
    assert_allclose(found.site_kvar[:, 0], [1, NAN, NAN])
    assert_allclose(found.voltage_v[:, 0], [240, 250, NAN])


def test_when_a_feeder_last_had_readings(imported, service, clock):
    def latest():
        with service.database.reading() as session:
            return latest_readings(session, "lane")

    assert latest() is None
    imported.measure(reading("ash", 1, (0, 60)), reading("elm", 1, (30, 35)))
    clock.now += HALF_HOUR
    imported.measure(reading("ash", 1, (-6000, -5970)))
    assert latest() == (clock.now, NOON + 2 * HALF_HOUR)
