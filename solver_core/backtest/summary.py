"""`summary.json`. Shares are between 0 and 1, and null where there is nothing to share."""

from datetime import date

from solver_core.formats.result import LimitKind, Notice, Output

RULES = ("leeway", "static", "proved_static", "common_practice", "no_limit")


class Score(Output):
    """What one rule let through, and what that did to the network."""

    exported_share: float | None  # of the solar surplus
    exported_kwh: float
    curtailed_kwh: float
    worst_off_share: float | None  # the least share that any home exported
    charged_share: float | None  # of the charging that was wanted, when it was wanted
    charged_kwh: float
    charging_held_kwh: float
    broken_share: float  # of the scored intervals
    broken_intervals: int
    unsolved_intervals: int  # those of them in which the power flow had no solution
    beyond_voltage_pu: float  # at worst
    overload: float  # at worst, as a share of the rating
    export_limit_kw: float | None = None  # of a static rule; null is no limit
    import_limit_kw: float | None = None


class Home(Output):
    """A customer with any surplus or charging. Its shares are by rule."""

    id: str
    surplus_kwh: float
    charging_kwh: float
    exported_share: dict[str, float] | None
    charged_share: dict[str, float] | None


class Binding(Output):
    """A limit of the network that held some customer back under Leeway."""

    kind: LimitKind
    element: str
    customers_there: list[str]  # those connected at that bus, for a voltage
    intervals: int
    held_back_kwh: float


class Stricter(Output):
    """An estimate of Leeway's figures under a stricter policy."""

    sigma_export: float
    sampled_intervals: int
    exported_share: float
    worst_off_share: float


class Sky(Output):
    """The stated sky, and how often the history was outside it."""

    solar_spread: float
    solar_dropouts: int
    bright_intervals: int
    intervals_outside: int
    # The replayed ones that the proof did not cover. A roof at its limit hides how dim it is.
    intervals_unproved: int
    is_contradicted: bool  # more often than the risk
    spread_needed: float | None  # with those dropouts, to be outside no more often than the risk


class Work(Output):
    designed: int
    failed: int  # these had the fallback
    stressed: int
    processes: int
    design_s: float  # summed over the designs
    elapsed_s: float


class Summary(Output):
    leeway: Score
    static: Score
    proved_static: Score
    common_practice: Score
    no_limit: Score
    best_rule: str  # the one that lets most through, of those that keep the limits well enough
    first_day: date
    last_day: date
    days: int
    interval_minutes: int
    intervals: int  # those that were scored
    risk: float
    sharing: str
    sigma_export: float
    max_catch_up: float
    surplus_kwh: float
    charging_kwh: float
    homes: list[Home]
    binding: list[Binding]  # most often first
    stricter_fairness: list[Stricter]
    one_sky: Sky | None  # null where the limits don't rest on it
    designs: Work
    warnings: list[Notice]
    model_warnings: list[Notice]  # of importing the network

    @property
    def scores(self) -> dict[str, Score]:
        return {rule: getattr(self, rule) for rule in RULES}
