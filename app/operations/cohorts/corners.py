"""Whether members' boxes lie in their cohort's set, and the most of them that does.

Each half-space is checked at the one corner that reaches furthest into it. This loads numpy, so
import it where it is used.
"""

from collections.abc import Sequence

import numpy as np

from app.operations.cohorts.reserve import Reserve, reach_with_reserve
from app.schemas.envelopes import CustomerRow
from solver_core.arrays import Reals
from solver_core.formats.result import Halfspaces
from solver_core.notices import some_of
from solver_core.polytope import Polytope, side_by_side, support_of_boxes
from solver_core.rounding import FLOAT_ERROR_KW, floor_to_watts

Boxes = Sequence[Sequence[float]]  # each member's export and import in kW, in the set's order

_MOST_PASSES = 10  # Range. Only a reserve makes a second one needed


class Corners:
    def __init__(
        self, halfspaces: Halfspaces, designed: Sequence[CustomerRow], reserves: Sequence[Reserve]
    ) -> None:
        self._names, self._reserves = [row.id.lower() for row in designed], reserves
        self._designed_kw = np.array([(row.export_kw, row.import_kw) for row in designed])
        self._polytope = Polytope.from_halfspaces(halfspaces)
        self._normals, bounds = self._polytope.halfspaces_with_sides()
        self._bounds = bounds - self._normals[:, 1::2] @ [row.q_setpoint_kvar for row in designed]
        self._kvar_per_kw = np.array([each.kvar_per_kw for each in reserves])

    def fault(self, boxes: Boxes) -> str | None:
        """What to mend, if a corner is outside the set."""
        boxes_kw = np.array(boxes)
        excess = self._excess_kw(boxes_kw)
        if excess[worst := excess.argmax()] <= FLOAT_ERROR_KW:
            return None
        a_p, a_q = self._normals[worst, ::2], self._normals[worst, 1::2]
        reach = support_of_boxes(self._normals, *boxes_kw.T)[worst]
        causes = some_of(
            f"{'import_kw' if a_p[at] < 0 else 'export_kw'} of {self._names[at]}"
            for at in np.argsort(-reach)
            if reach[at] > 0 or a_q[at]
        )
        message = f"a corner of the boxes is {excess[worst]:.3g} kW outside the cohort's set"
        return f"{message}. Lower one of these, the weightiest first: {causes}"

    def shrunk_to_fit(self, wanted: Boxes) -> Boxes:
        """What is inside the design's own boxes always fits. The rest is shared out from there."""
        if self.fault(wanted) is None:
            return wanted
        wanted_kw = np.array(wanted)
        boxes_kw = np.minimum(wanted_kw, self._designed_kw)
        slopes = self._slopes()
        for _ in range(_MOST_PASSES):
            room_kw = np.maximum(-self._excess_kw(boxes_kw), 0.0)
            more_kw = _shared_out(room_kw, slopes, (wanted_kw - boxes_kw).ravel()).reshape(-1, 2)
            grown_kw = np.where(
                more_kw == wanted_kw - boxes_kw,
                wanted_kw,
                np.clip(floor_to_watts(boxes_kw + more_kw), boxes_kw, wanted_kw),
            )
            if (grown_kw == boxes_kw).all() or self._excess_kw(grown_kw).max() > FLOAT_ERROR_KW:
                break
            boxes_kw = grown_kw
        fitted: Boxes = boxes_kw.tolist()
        return fitted

    def _excess_kw(self, boxes_kw: Reals) -> Reals:
        """(half-spaces,) how far the furthest corner is outside each."""
        excess: Reals = support_of_boxes(self._normals, *boxes_kw.T).sum(axis=1) - self._bounds
        if self._kvar_per_kw.any():
            # The design's own boxes may pass an inverter's circle with their reserve. It binds
            # itself.
            allowed = np.maximum(self._polytope.bounds, self._with_reserve(self._designed_kw))
            slanted = excess[: len(allowed)]
            np.maximum(slanted, self._with_reserve(boxes_kw) - allowed, out=slanted)
        return excess

    def _with_reserve(self, boxes_kw: Reals) -> Reals:
        pairs = zip(self._reserves, boxes_kw.tolist(), strict=True)
        corners = [reserve.corners(*box) for reserve, box in pairs]
        return np.asarray(reach_with_reserve(self._polytope.normals, corners).sum(axis=1))

    def _slopes(self) -> Reals:
        """(half-spaces, 2 members) the most that a kW more of export, or of import, adds."""
        a_p, reserved = self._normals[:, ::2], abs(self._normals[:, 1::2]) * self._kvar_per_kw
        reserved[len(self._polytope.bounds) :] = 0.0  # the reserve stops at the capability
        slopes = side_by_side(reserved + a_p, reserved - a_p)
        return np.where(slopes > 0, slopes, 0.0)


def _shared_out(room_kw: Reals, slopes: Reals, asked_kw: Reals) -> Reals:
    """All grow by the same share of what they ask, and each stops when a half-space of its fills.

    What one couldn't have even alone is not counted as asked, so asking for more gains it nothing.
    """
    with np.errstate(divide="ignore"):
        alone_kw = ((room_kw[:, None] + FLOAT_ERROR_KW / 10) / slopes).min(axis=0)
    asked_kw = np.minimum(asked_kw, alone_kw)
    shares, is_growing = np.zeros(len(asked_kw)), asked_kw > 0
    while is_growing.any():
        left_kw = room_kw + FLOAT_ERROR_KW / 10 - slopes @ (shares * asked_kw * ~is_growing)
        demand_kw = slopes @ (asked_kw * is_growing)
        fits = np.divide(left_kw, demand_kw, out=np.full(len(left_kw), np.inf), where=demand_kw > 0)
        shares[is_growing] = np.clip(fits.min(), shares[is_growing], 1.0)
        if fits.min() >= 1:
            break
        is_growing &= slopes[fits.argmin()] == 0
    return shares * asked_kw
