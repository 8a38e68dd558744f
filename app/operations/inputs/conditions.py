"""The network and limits that a design must hold for, and which changes to them can't matter.

A new setting or field of the policy counts as a limit until it is listed here as something else.
An input of a customer that changes the physics belongs in `Conditions` too.
"""

from typing import Self

from pydantic import BaseModel

from app.store.tables import Json, NetworkUpload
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
    "master",
    "merge_loads",
}
_LOOSER_IF_HIGHER = {"v_max_pu", "line_ratings_a"}
_LOOSER_IF_LOWER = {"v_min_pu", "gamma", "source_error_pu"}


class Conditions(BaseModel, frozen=True):
    """As stored on a design. `status` is what a check found, and null for the design's own."""

    network: str | None  # the upload's digest
    settings: NetworkSettings
    policy: Policy
    source_is_forecast: bool  # so the setting `source_pu` has no effect in this interval
    status: Status | None = None

    @classmethod
    def of(cls, upload: NetworkUpload, policy: Policy, forecast_source_pu: float | None) -> Self:
        return cls(
            network=upload.digest,
            settings=NetworkSettings(**upload.settings),
            policy=policy,
            source_is_forecast=forecast_source_pu is not None,
        )

    def covers(self, present: Self) -> bool:
        """Whether sets that hold for these conditions must hold for the present ones too."""
        both_forecast = self.source_is_forecast and present.source_is_forecast
        ignored = _NOT_LIMITS | ({"source_pu"} if both_forecast else set())
        then, now = (dict(each.settings) | dict(each.policy) for each in (self, present))
        return self.network == present.network and all(
            then[name] == now[name] or _is_looser(name, then, now) for name in now.keys() - ignored
        )


def _is_looser(name: str, then: Json, now: Json) -> bool:
    if name in _LOOSER_IF_LOWER:
        return bool(now[name] < then[name])
    if name not in _LOOSER_IF_HIGHER:
        return False
    if isinstance(now[name], dict):  # a rating that comes or goes may be below the model's own
        same_codes = now[name].keys() == then[name].keys()
        return same_codes and all(now[name][code] >= then[name][code] for code in now[name])
    return bool(now[name] > then[name])
