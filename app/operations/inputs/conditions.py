"""The network, curves and limits that a design must hold for, and which changes can't matter.

A new setting or field of the policy counts as a limit until it is listed here as something else.
An input of a customer that changes the physics belongs in `Conditions` too. What is learnt from
readings does not: it moves all day, and like any forecast it has intervals designed again.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Self

from pydantic import BaseModel

from app.operations.inputs.curves import Points, holds
from app.operations.inputs.inverters import Curve
from app.store.tables import Forecast, Json, NetworkUpload
from solver_core.formats.case import NetworkSettings, Policy
from solver_core.formats.result import Status

# These decide how the room inside the limits is shared, or how the model is read into the network.
_NOT_LIMITS = {
    "sigma_export",
    "sigma_import",
    "objective",
    "export_priority",
    "lift",
    "line_facets",
    "reserved_power_factor",
    "sharing",
    "max_catch_up",
    "solar_spread",  # a design's plain limits hold under any sky, and `sky` sees to its others
    "solar_dropouts",
    "master",
    "merge_loads",
}
_LOOSER_IF_HIGHER = {"v_max_pu", "line_ratings_a"}
_LOOSER_IF_LOWER = {"v_min_pu", "gamma", "source_error_pu"}


class SharedCurve(BaseModel, frozen=True):
    """Many customers have the same one, and every design stores them all."""

    points: Points
    trusted: bool
    customers: list[str]


class Conditions(BaseModel, frozen=True):
    """As stored on a design. `status` is what a check found, and null for the design's own."""

    network: str | None  # the upload's digest
    settings: NetworkSettings  # with the interval's own band on the source, where it has one
    policy: Policy
    source_is_forecast: bool  # so the setting `source_pu` has no effect in this interval
    curves: list[SharedCurve] | None = []  # null while one doesn't fit the network
    status: Status | None = None

    @classmethod
    def of(
        cls,
        upload: NetworkUpload,
        policy: Policy,
        forecast: Forecast | None,
        curves: Mapping[str, Curve] | None,
    ) -> Self:
        settings, sharing = dict(upload.settings), defaultdict(list)
        if forecast and forecast.source_error_pu is not None:
            settings["source_error_pu"] = forecast.source_error_pu
        for name, curve in (curves or {}).items():
            sharing[curve.points, curve.trusted].append(name)
        shared = [SharedCurve(points=p, trusted=t, customers=c) for (p, t), c in sharing.items()]
        is_forecast = forecast and (
            forecast.source_pu or (forecast.learnt_source_pu and not upload.has_own_source)
        )
        return cls(
            network=upload.digest,
            settings=NetworkSettings(**settings),
            policy=policy,
            source_is_forecast=bool(is_forecast),
            curves=None if curves is None else shared,
        )

    def curves_by_customer(self) -> dict[str, SharedCurve]:
        return {name: curve for curve in self.curves or () for name in curve.customers}

    def covers(self, present: Self) -> bool:
        """Whether sets that hold for these conditions must hold for the present ones too."""
        both_forecast = self.source_is_forecast and present.source_is_forecast
        ignored = _NOT_LIMITS | ({"source_pu"} if both_forecast else set())
        then, now = (dict(each.settings) | dict(each.policy) for each in (self, present))
        changed = (name for name in now.keys() - ignored if then[name] != now[name])
        return (
            self.network == present.network
            and all(_is_looser(name, then, now) for name in changed)
            and self._covers_curves(present)
        )

    def _covers_curves(self, present: Self) -> bool:
        if present.curves is None:
            return False
        then, now = self.curves_by_customer(), present.curves_by_customer()
        return all(_allows_for(then.get(name), now.get(name)) for name in then.keys() | now.keys())


def _allows_for(then: SharedCurve | None, now: SharedCurve | None) -> bool:
    """A design that counted on a curve needs that very curve. Any other allows for less too."""
    if then is None or now is None:
        return then is not None and not then.trusted
    if then.points == now.points:
        return now.trusted or not then.trusted
    return not then.trusted and holds(then.points, now.points)


def _is_looser(name: str, then: Json, now: Json) -> bool:
    if name in _LOOSER_IF_LOWER:
        return bool(now[name] < then[name])
    if name not in _LOOSER_IF_HIGHER:
        return False
    if isinstance(now[name], dict):  # a rating that comes or goes may be below the model's own
        same_codes = now[name].keys() == then[name].keys()
        return same_codes and all(now[name][code] >= then[name][code] for code in now[name])
    return bool(now[name] > then[name])
