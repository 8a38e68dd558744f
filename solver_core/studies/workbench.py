"""What every study works with: a factorised network, a case, seeded draws and a progress bar."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from solver_core.customers import arrange_customers
from solver_core.errors import DesignError, InputError, InputProblem
from solver_core.formats.case import Case
from solver_core.formats.report import standing_warnings
from solver_core.limits.operating_point import OperatingPoint, operating_point
from solver_core.network.model import Network
from solver_core.network.ports import factorise
from solver_core.studies.designs import Design, design_afresh
from solver_core.studies.variants import Mode, in_mode

Step = TypeVar("Step")
Progress = Callable[[int, int], None]  # steps done, and steps in all

PAPER_COHORT_STEP = 10  # The paper coordinates 10, 20 and 30 customers
GROUPING_STREAM, SAMPLING_STREAM = 0, 1  # Keep the two kinds of draw independent


@dataclass(frozen=True)
class Options:
    seed: int = 0
    groupings: int = 10  # of each size, in the coordination study
    paper_only: bool = False
    redraw: bool = False

    @property
    def modes(self) -> tuple[Mode, ...]:
        return ("paper",) if self.paper_only else ("paper", "default")


class Workbench:
    def __init__(self, network: Network, case: Case, options: Options, progress: Progress) -> None:
        self.case, self.options = case, options
        self.failures: list[str] = []
        self.stressed_designs = 0
        self._network, self._progress = network, progress
        customers = arrange_customers(network, case)
        self.flexible = [
            customers.ids[i] for i in customers.case_order if customers.max_kw[:, i].any()
        ]
        if not self.flexible:
            problem = (
                "nobody can export or import, so there is nothing to study: "
                "give some supplied customer a max_export_kw or a max_import_kw"
            )
            raise InputError(InputProblem("customers", problem))
        self._model = factorise(network, case.network)
        self.warnings = standing_warnings(network.report, case.network)
        self.warnings += self._model.monitored.warnings

    def design(self, case: Case, mode: Mode) -> Design:
        design = design_afresh(self._network, self._model, in_mode(case, mode))
        self.stressed_designs += design.stressed
        return design

    def operating_point(self, case: Case) -> OperatingPoint:
        return operating_point(self._network, self._model, case)

    def sampling_rng(self) -> np.random.Generator:
        """For audits and volumes. Always from the start, so that no design affects the next."""
        return self._rng(SAMPLING_STREAM)

    def grouping(self, size: int, number: int = 0) -> list[str]:
        """Flexible customers at random. Of one `number`, a larger group holds the smaller."""
        order = self._rng(GROUPING_STREAM, number).permutation(len(self.flexible))
        return [self.flexible[i] for i in order[:size]]

    def cohort_sizes(self, count: int) -> list[int]:
        """The paper's 10, 20, ..., in smaller steps where too few would be left independent."""
        step = min(PAPER_COHORT_STEP, max(len(self.flexible) // (count + 1), 1))
        return [min(step * k, len(self.flexible)) for k in range(1, count + 1)]

    def track(self, steps: Sequence[Step]) -> Iterator[Step]:
        for done, step in enumerate(steps):
            self._progress(done, len(steps))
            yield step
        self._progress(len(steps), len(steps))

    @contextmanager
    def attempt(self, label: str) -> Iterator[None]:
        """A sweep can pass what the feeder carries. That loses the one point, and is reported."""
        try:
            yield
        except DesignError as error:
            self.failures.append(f"{label}: {error}")

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.options.seed, spawn_key=stream))
