"""A day on the demo's feeder, a quarter of an hour at a time.

In each interval everybody pushes one house's voltage up or down, or all export, or all import.
As many forecasts as the policy allows for are wrong, by their whole error and in the worst way.
Some inverters follow volt-var. Every third change of interval is also followed second by second,
while the CSIP-AUS devices ramp.
"""

from collections import Counter
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from app.demo import households, street
from app.demo.setup import FEEDER
from app.intervals import rfc3339
from app.schemas.feeders import PolicyChanges
from leeway_client import Capability, Client, Reading
from tests.closed_loop.actors import Aggregator, CsipDevice, JsonDevice
from tests.service.driver import HALF_HOUR

POLICY = PolicyChanges(v_min_pu=0.95, v_max_pu=1.1, gamma=3, reserved_power_factor=0.95)
MIDNIGHT = datetime(2131, 1, 15, tzinfo=ZoneInfo(households.TIMEZONE))
STEP, HOUR, DAY = timedelta(minutes=15), timedelta(hours=1), timedelta(days=1)
PATH = f"/v1/feeders/{FEEDER}"
NAMES = [house.id for house in street.HOUSES]

ON_CSIP = ("house4", "house15", "house16", "house25", "house32")  # house16 is a member
# The designs count on the first two to respond, and only allow for the third.
TRUSTED, UNTRUSTED = ("house25", "house32"), ("house22",)
INVERTERS_KVA = {
    each.id: each.rating_kva for each in households.capabilities() if each.id in TRUSTED + UNTRUSTED
}
RAMP_INSTANTS_S = (-8, -1, 0, 10)  # from the change of interval
CHEAT, CHEAT_KW = "house36", 3.0
# What happens, from one hour of the day until another.
OUT_OF_TOUCH = {
    "house22": (1.25, 4),
    "house15": (6.75, 9),
    "house39": (17.25, 20),
    "house35": (2.25, 3.5),  # these three are members
    "house16": (18.25, 19.75),
    "house40": (10.25, 11.5),
}
AGGREGATOR_DOWN = {households.BATTERY_FLEET: (7.25, 10), households.CHARGER_FLEET: (8, 12)}
OVERRIDE = (13.25, 14.75)
CHEATING = (16, 17)  # meanwhile the others keep to a quarter of their limits
WORKERS_DOWN = (19.5, 22.75)
REVISIONS = {8: 0.9, 9: 1.3}  # then the forecast for an hour later is scaled by so much


class Moment(NamedTuple):
    hour: float
    fixed_kva: np.ndarray  # at each meter, export positive
    flexible_kva: np.ndarray


class Ramp(NamedTuple):
    """An instant near a change of interval."""

    fixed_kva: np.ndarray
    flexible_kva: np.ndarray
    settled_kva: np.ndarray  # if devices needed no time to ramp


def during(hour, span):
    return span is not None and span[0] <= hour < span[1]


class Day:
    """`catch_up` lets the scheduler and the workers do what is due."""

    def __init__(self, address, operator, clock, catch_up, holders, slopes):
        self._address, self._operator, self._clock = address, operator, clock
        self._catch_up, self._holders = catch_up, holders
        self._forecasts, self._polled_in = {}, {}
        self._aims = self._choose_aims(slopes)
        self.moments, self.ramps, self.seen = [], [], Counter()
        self.dso = Client(address, operator.key, FEEDER)

    def set_up(self):
        operator, self._clock.now = self._operator, MIDNIGHT - HOUR
        policy = POLICY.model_dump(exclude_unset=True)
        operator.post(
            "/v1/feeders", {"id": FEEDER, "policy": policy, "schedule": {"horizon_hours": 2}}
        )
        settings = {"nominal_voltage_v": street.NOMINAL_VOLTAGE_V}
        operator.upload(street.opendss_model(), settings=settings, feeder=PATH)
        self._catch_up()
        records = {each.id: each.model_dump(exclude_none=True) for each in households.register()}
        for name, holder in self._holders.items():
            records[name]["lfdi"] = holder.lfdi
        for name, rating_kva in INVERTERS_KVA.items():
            curve = {"volt_var": "as4777_australia_a", "volt_var_rating_kva": rating_kva}
            records[name] |= curve | {"volt_var_trusted": name in TRUSTED}
        operator.patch(f"{PATH}/customers", {"customers": [*records.values()]})
        declared = {
            e.id: Capability(**e.model_dump(exclude_unset=True)) for e in households.capabilities()
        }
        self.devices = {name: self._device(capability) for name, capability in declared.items()}
        self.aggregators = []
        for name in AGGREGATOR_DOWN:
            members = [each for each in declared if records[each].get("aggregator") == name]
            client = self._client("aggregator", aggregator=name)
            client.declare(declared[member] for member in members)
            self.aggregators.append(Aggregator(client, name, members))
        self.dso.declare(each for each in declared.values() if not each.coordinated)
        self._forecast(*(MIDNIGHT + n * HALF_HOUR for n in range(DAY // HALF_HOUR)))

    def live(self):
        for step in range(DAY // STEP):
            self._clock.now = now = MIDNIGHT + step * STEP
            hour = step * STEP / HOUR
            self._operate(now, hour)
            if not during(hour, WORKERS_DOWN):
                self._catch_up()
            ways = self._aims[step * STEP // HALF_HOUR]
            fixed_kva = self._fixed_kva(now, ways)
            flexible_kva = self._act(now, hour, dict(zip(NAMES, ways, strict=True)), fixed_kva)
            self.moments.append(Moment(hour, fixed_kva, flexible_kva))
            if step % 6 == 3:
                self._ramp(now + STEP, hour)
        self._clock.now = MIDNIGHT + DAY

    def report(self, grid):
        """Aggregators send their members' readings, devices their own, and the DSO the rest."""
        senders = {name: getattr(each, "client", self.dso) for name, each in self.devices.items()}
        senders |= {member: each.client for each in self.aggregators for member in each.members}
        metered = [grid.at_meters(each.fixed_kva + each.flexible_kva) for each in self.moments]
        for at, name in enumerate(NAMES):
            readings = []
            for moment, (site_kva, volts) in zip(self.moments, metered, strict=True):
                start, power = MIDNIGHT + moment.hour * HOUR, site_kva[at]
                readings.append(
                    Reading(name, start, start + STEP, power.real, power.imag, volts[at])
                )
            warnings = senders.get(name, self.dso).report(readings)
            assert {each.code for each in warnings} <= {"exports_at_night"}  # as batteries do

    def _client(self, role, **scope):
        return Client(
            self._address, self._operator.as_role(role, **scope).key, FEEDER, timeout_s=120
        )

    def _device(self, capability):
        if holder := self._holders.get(capability.id):
            return CsipDevice(holder, capability)
        return JsonDevice(self._client("device", feeder=FEEDER, customer=capability.id), capability)

    def _choose_aims(self, slopes):
        """For each interval, a direction for every house. They take turns, in an odd number."""
        weakness = slopes.diagonal().real
        phases = np.array([house.phase for house in street.HOUSES])
        voltages = [slopes[np.argmax(weakness * (phases == phase))] for phase in (1, 2, 3)]
        aims = [sign * each for each in (*voltages, np.ones(len(NAMES))) for sign in (1, -1)]
        aims.append(slopes[NAMES.index(CHEAT)])
        return [aims[number % len(aims)] + 0j for number in range(DAY // HALF_HOUR)]

    def _forecast(self, *starts, scale=1.0):
        intervals = []
        for start in starts:
            loads = [each.model_dump() for each in households.forecast(start).customers]
            self._forecasts[start] = [each | {"load_kw": scale * each["load_kw"]} for each in loads]
            intervals.append({"start": rfc3339(start), "customers": self._forecasts[start]})
        self._operator.post(f"{PATH}/forecasts", {"intervals": intervals})

    def _operate(self, now, hour):
        if hour - 0.25 in REVISIONS:  # the aggregators have just reshaped that interval
            self._forecast(now - STEP + HOUR, scale=REVISIONS[hour - 0.25])
        if hour == OVERRIDE[0]:
            span = {"start": rfc3339(now), "end": rfc3339(now + 3 * HOUR)}
            caps = {"reason": "works", "export_kw": 1, "import_kw": 2}
            self._override = self._operator.post(f"{PATH}/overrides", span | caps)
        if hour == OVERRIDE[1]:
            self._operator.ask("DELETE", f"{PATH}/overrides/{self._override['id']}", 204)

    def _fixed_kva(self, now, ways):
        loads = self._forecasts[now - (now - MIDNIGHT) % HALF_HOUR]
        fixed_kva = np.array([-complex(each["load_kw"], each["load_kvar"]) for each in loads])
        error_kw = np.array([each["load_error_kw"] for each in loads])
        wrong = np.argsort(-error_kw * abs(ways.real))[: int(POLICY.gamma)]
        fixed_kva[wrong] += (error_kw * np.sign(ways.real))[wrong]
        return fixed_kva

    def _act(self, now, hour, ways, fixed_kva):
        lost = {name for name, span in OUT_OF_TOUCH.items() if during(hour, span)}
        dispatched = self._dispatch_all(hour, ways, lost)
        for aggregator in self.aggregators:
            # It may be down when its allocation's time comes, and the boxes must be safe then too.
            if hour % 1 == 0 and hour < 23:
                later = dict(zip(NAMES, self._aims[int(2 * hour) + 2], strict=True))
                self.seen["allocation"] += aggregator.reshape(now + HOUR, later)
        flexible_kva = np.zeros(len(NAMES), dtype=complex)
        for name, device in self.devices.items():
            at = NAMES.index(name)
            if name not in lost and self._has_use_for_a_poll(name, hour, name in dispatched):
                device.poll(now)
                self._polled_in[name] = hour // 0.5
            if name in dispatched:
                flexible_kva[at] = dispatched[name]
            else:
                flexible_kva[at], fell_back = device.furthest(now, -fixed_kva[at].real, ways[name])
                if name in lost:
                    self.seen[
                        "fallback out of touch" if fell_back else "envelope out of touch"
                    ] += 1
                elif fell_back:
                    self.seen["fallback for want of a design"] += 1
        if during(hour, CHEATING):
            flexible_kva /= 4
            furthest, _ = self.devices[CHEAT].furthest(now, 0, 1)
            flexible_kva[NAMES.index(CHEAT)] = furthest + CHEAT_KW
        return flexible_kva

    def _ramp(self, change, hour):
        """Devices poll after the gate, and all keep pushing one way through the change."""
        self._clock.now = change - timedelta(minutes=4)
        lost = {name for name, span in OUT_OF_TOUCH.items() if during(hour, span)}
        for name in self.devices.keys() - lost:
            self.devices[name].poll(self._clock.now)
        ways = self._aims[len(self.ramps) // len(RAMP_INSTANTS_S)]
        for offset_s in RAMP_INSTANTS_S:
            now = change + timedelta(seconds=offset_s)
            if offset_s in (RAMP_INSTANTS_S[0], 0):  # the first in each interval
                self._clock.now = now
                dispatched = self._dispatch_all(hour, dict(zip(NAMES, ways, strict=True)), lost)
            fixed_kva, powers = self._fixed_kva(now, ways), np.zeros((2, len(NAMES)), dtype=complex)
            for name, device in self.devices.items():
                at = NAMES.index(name)
                asked = now, -fixed_kva[at].real, ways[at]
                powers[:, at] = dispatched.get(name, device.furthest(*asked)[0])
                if name in ON_CSIP and name not in dispatched:
                    powers[0, at] = device.ramping(*asked)
            self.ramps.append(Ramp(fixed_kva, *powers))

    def _dispatch_all(self, hour, ways, lost):
        dispatched = {}
        for aggregator in self.aggregators:
            if not during(hour, AGGREGATOR_DOWN[aggregator.name]):
                dispatched |= self._dispatch(aggregator, hour, ways, lost)
        return dispatched

    def _has_use_for_a_poll(self, name, hour, is_dispatched):
        """Real devices poll every minute. To save time, these skip polls that change nothing."""
        may_have_news = self._polled_in.get(name) != hour // 0.5 or during(hour, OVERRIDE)
        return may_have_news and (not is_dispatched or name in OUT_OF_TOUCH)

    def _dispatch(self, aggregator, hour, ways, lost):
        own_lost = lost.intersection(aggregator.members)
        if not (answer := aggregator.dispatch(ways, own_lost, by_total=hour % 2 == 0.25)):
            return {}
        self.seen["dispatch beyond the boxes"] += not answer.within_boxes
        self.seen["dispatch around a lost member"] += bool(own_lost)
        self.seen["dispatch under an override"] += answer.source == "override"
        return {each.id: complex(each.p_kw, each.q_kvar) for each in answer.customers}
