"""The limits that are served when an interval leaves the sky.

They are what the plain design and the one under the sky have in common. So they hold under the
plain promise, they hold the fallbacks, and changing over to them never raises a limit.
"""

from collections.abc import Iterator, Sequence

from solver_core.formats.result import CohortEnvelope, CustomerEnvelope, Halfspaces, Result

_ON_AN_EDGE_KVA = 1e-9

Corners = list[tuple[float, float]]


def plain_rows(sky: Result, plain: Result) -> Iterator[CustomerEnvelope]:
    for wide, row in zip(sky.customers, plain.customers, strict=True):
        changes = {"polygon": row.polygon and wide.polygon and _common(row.polygon, wide.polygon)}
        for side in ("export", "import"):
            if getattr(wide, f"{side}_kw") < getattr(row, f"{side}_kw"):
                names = f"{side}_kw", f"site_{side}_kw", f"{side}_limited_by"
                changes |= {name: getattr(wide, name) for name in names}
        yield row.model_copy(update=changes)


def plain_cohorts(sky: Result, plain: Result) -> Iterator[CohortEnvelope]:
    # Loaded only here, to keep the optimiser out of the API's start-up.
    from app.operations.cohorts.programmes import largest_totals_kw
    from solver_core.polytope import Polytope

    for wide, row in zip(sky.cohorts, plain.cohorts, strict=True):
        bounds: dict[tuple[tuple[float, ...], tuple[float, ...]], float] = {}
        for each in (row.halfspaces, wide.halfspaces):
            for a_p, a_q, b in zip(each.a_p, each.a_q, each.b, strict=True):
                normal = tuple(a_p), tuple(a_q)
                bounds[normal] = min(b, bounds.get(normal, b))
        halfspaces = Halfspaces(
            a_p=[list(a_p) for a_p, _ in bounds],
            a_q=[list(a_q) for _, a_q in bounds],
            b=list(bounds.values()),
        )
        export_kw, import_kw = largest_totals_kw(Polytope.from_halfspaces(halfspaces))
        yield CohortEnvelope(
            id=row.id,
            members=row.members,
            export_kw=min(export_kw, row.export_kw, wide.export_kw),
            import_kw=min(import_kw, row.import_kw, wide.import_kw),
            halfspaces=halfspaces,
        )


def _common(polygon: Corners, other: Corners) -> Corners:
    """Both are convex, anticlockwise and hold idle. Either may be a segment or a point."""
    corners, around = ([complex(*corner) for corner in each] for each in (polygon, other))
    edges = [ahead - here for here, ahead in zip(around, [*around[1:], around[0]], strict=True)]
    # The axes close the ends of a segment.
    for way in (*(-1j * edge / abs(edge) for edge in edges if edge), 1, -1, 1j, -1j):
        corners = _cut(corners, way, max((corner / way).real for corner in around)) or [0j]
    return list(dict.fromkeys((round(c.real, 9) + 0.0, round(c.imag, 9) + 0.0) for c in corners))


def _cut(corners: Sequence[complex], way: complex, reach: float) -> list[complex]:
    kept = []
    for here, ahead in zip(corners, [*corners[1:], corners[0]], strict=True):
        beyond, next_beyond = (here / way).real - reach, (ahead / way).real - reach
        if beyond <= _ON_AN_EDGE_KVA:
            kept.append(here)
        if (
            min(beyond, next_beyond) < -_ON_AN_EDGE_KVA
            and max(beyond, next_beyond) > _ON_AN_EDGE_KVA
        ):
            kept.append(here + (ahead - here) * beyond / (beyond - next_beyond))
    return kept
