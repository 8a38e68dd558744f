"""What reading a network model found, and how to draw the network."""

from collections.abc import Iterator

from solver_core.formats.case import NetworkSettings
from solver_core.formats.result import Notice, Output
from solver_core.notices import count_of, some_of

SAME_LEVEL = 0.25
# With any of these, envelopes that are secure in the model may not be on the real network.
SAFETY_CODES = frozenset(
    {
        "controls_never_solved",
        "controls_not_modelled",
        "controls_unsettled",
        "customer_voltage_mismatch",
        "defaults_used",
        "fault_in_service",
        "figures_ignored",
        "generator_phases_differ",
        "inverter_controls_not_modelled",
        "missing_phases",
        "neutral_bypassed",
        "neutral_earthing_ignored",
        "neutral_missing",
        "no_supply",
        "phases_assumed",
        "phases_evened",
        "suspect_units",
        "suspect_zero_sequence",
        "switches_reclosed",
        "taps_ignored",
        "unknown_targets",
        "unrated_lines",
        "unwatched_voltage_level",
        "voltage_bases_assumed",
        "voltage_bases_replaced",
        "voltage_control_not_modelled",
        "zero_sequence_assumed",
    }
)


class VoltageLevel(Output):
    """The live buses of one base voltage, and their range under the model's own loads."""

    base_v: float
    """The phase-to-neutral volts that are 1 pu here."""
    buses: int
    """How many live buses have this base."""
    customers: int
    """How many customers are connected at them."""
    v_min_pu: float | None = None
    """The lowest voltage among them. Null if the model has no solution."""
    v_max_pu: float | None = None
    """The highest, likewise."""


class UnratedLines(Output):
    """The lines of one line code that the model gives no rating."""

    line_code: str
    """The name by which `line_ratings_a` can rate them. It is empty for lines that have none."""
    default_a: float | None
    """What stands in for a rating. Null where no limit applies."""
    count: int
    """How many such lines there are."""
    examples: list[str]
    """The names of a few of them."""


class ImportReport(Output):
    """Counts, and whatever a network engineer should know before trusting the model.

    Voltages and loading are those under the model's own loads, and null if it has no solution.
    """

    customers: int
    """How many customers the network has."""
    buses: int
    """How many buses it has."""
    warnings: list[Notice]
    """What is doubtful or was assumed. The model can still be used."""
    errors: list[Notice]
    """Why the model can't be used. Empty if it can."""
    master: str | None = None
    """The file that reading began with, where the model has one."""
    lines: int = 0
    """How many lines it has."""
    transformers: int = 0
    """How many transformers it has."""
    sources: int = 0
    """How many voltage sources feed it."""
    loops: int = 0
    """How many independent loops it has. A radial network has none."""
    generators: int = 0
    """How many generators, solar systems and batteries it has."""
    customers_without_supply: list[str] = []
    """The ids of those that no source reaches."""
    load_kw: float = 0.0
    """The sum of the model's own loads."""
    generation_kw: float = 0.0
    """The sum of the model's own generation."""
    voltage_levels: list[VoltageLevel] = []
    """One entry for each base voltage."""
    v_min_pu: float | None = None
    """The lowest voltage on the levels that have customers."""
    v_max_pu: float | None = None
    """The highest voltage on those levels."""
    max_loading: float | None = None
    """The highest current, as a share of its rating."""
    line_codes: list[str] | None = None
    """The names that `line_ratings_a` may use. Null in a report that release 0.1 stored."""
    unrated_lines: list[UnratedLines] | None = None
    """The lines that the model itself doesn't rate, whatever the settings. Null in a report that
    release 0.1 stored."""
    customer_bases_v: list[float] | None = None
    """The model's own phase-to-neutral bases where there are customers. They are 1 pu unless
    `nominal_voltage_v` is set. Null in a report that release 0.1 stored."""
    doubtful_bases_v: list[float] = []
    """The base voltages that the warnings `voltage_bases_assumed` and `voltage_bases_replaced`
    name."""


class Bus(Output):
    """A bus, with its coordinates where the model gives them."""

    id: str
    """Its name in the model."""
    x: float | None = None
    """Its first coordinate, in the model's own units. Null if the model gives none."""
    y: float | None = None
    """Its second coordinate, likewise."""
    is_source: bool = False
    """Whether a voltage source is connected here."""
    customers: list[str] = []
    """The ids of those that are connected here."""


class Branch(Output):
    """A line, switch or transformer."""

    id: str
    """Its name as `limited_by` gives it, such as `line.line12`."""
    from_bus: str
    """The id of the bus at one end."""
    to_bus: str
    """The id of the bus at the other end. The order says nothing of which way power flows."""


class Geometry(Output):
    """The network as a graph."""

    buses: list[Bus]
    """The graph's nodes."""
    branches: list[Branch]
    """The graph's edges."""


def bears_on_safety(code: str) -> bool:
    """Whether a warning means that the promise may not hold on the real network."""
    return code in SAFETY_CODES


def standing_warnings(report: ImportReport, settings: NetworkSettings) -> list[Notice]:
    """The import's warnings under these settings, which need not be those it was read with."""
    warnings = report.warnings
    if report.line_codes is not None:
        kept = [n for n in warnings if n.code not in ("unrated_lines", "settings_mismatch")]
        warnings = [*kept, *settings_warnings(report, settings)]
    if _base_was_chosen(report, settings.nominal_voltage_v):
        warnings = [n for n in warnings if not n.code.startswith("voltage_bases_")]
    return list(warnings)


def settings_warnings(report: ImportReport, settings: NetworkSettings) -> list[Notice]:
    """The warnings that settings can raise or settle."""
    return [*_rating_warnings(report, settings), *_mismatch_warnings(report, settings)]


def _base_was_chosen(report: ImportReport, nominal_v: float | None) -> bool:
    """A figure such as 249.99 that repeats a doubtful base was copied from it, not chosen."""
    if nominal_v is None:
        return False
    return nominal_v == round(nominal_v) or round(nominal_v, 2) not in report.doubtful_bases_v


def _rating_warnings(report: ImportReport, settings: NetworkSettings) -> Iterator[Notice]:
    given = {code.lower() for code in settings.line_ratings_a if code}
    unrated = [lines for lines in report.unrated_lines or [] if lines.line_code not in given]
    for default_a in dict.fromkeys(lines.default_a for lines in unrated):
        alike = [lines for lines in unrated if lines.default_a == default_a]
        consequence = (
            f"{default_a:g} A is only OpenDSS's default, and is what gets used"
            if default_a
            else "no thermal limit is applied"
        )
        count = count_of(sum(lines.count for lines in alike), "line")
        message = f"No rating is given for {count}: {consequence}."
        if codes := [lines.line_code for lines in alike if lines.line_code]:
            message += f" Set line_ratings_a for the line codes {some_of(codes, 30)}."
        for lines in (lines for lines in alike if not lines.line_code):
            more = lines.count - len(lines.examples)
            names = ", ".join(lines.examples) + (f" and {more} more" if more else "")
            message += f" Rate these in the model, as they have no line code: {names}."
        yield Notice(code="unrated_lines", message=message)


def _mismatch_warnings(report: ImportReport, settings: NetworkSettings) -> Iterator[Notice]:
    """A design refuses these, but an upload's author should not have to wait for one."""
    codes, nominal_v, problems = set(report.line_codes or []), settings.nominal_voltage_v, []
    if unknown := [code for code in settings.line_ratings_a if code.lower() not in codes]:
        problems.append(f"No line has these codes of line_ratings_a: {some_of(unknown)}")
    levels_v = [level.base_v for level in report.voltage_levels if level.customers]
    if nominal_v and levels_v and all(abs(v / nominal_v - 1) >= SAME_LEVEL for v in levels_v):
        problems.append(
            f"nominal_voltage_v is {nominal_v:g} V, and customers are at "
            f"{min(levels_v):,.0f} V phase to neutral"
        )
    for problem in problems:
        yield Notice(code="settings_mismatch", message=f"{problem}. Designs will be refused.")
