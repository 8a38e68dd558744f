"""Printing each figure of the two releases beside its target."""

from collections.abc import Sequence
from dataclasses import dataclass, field

_LABEL = 52


@dataclass
class Figures:
    missed: list[str] = field(default_factory=list)

    def heading(self, what: str, size: str) -> None:
        print(f"\n{what}\n{size}")
        print(f"  {'':{_LABEL}}{'0.1.0':>10}{'now':>10}{'ratio':>8}", flush=True)

    def row(
        self,
        label: str,
        values: Sequence[float],
        *,
        ratio_at_most: float | None = None,
        at_most: float | None = None,
        at_least: float | None = None,
    ) -> None:
        """`values` are the first release's and the present one's, which the target is for."""
        first, present = values
        ratio = f"{present / first:.2f}" if first else ""
        line = f"  {label:{_LABEL}}{_shown(first):>10}{_shown(present):>10}{ratio:>8}"
        target, is_met = "", True
        if ratio_at_most is not None:
            target, is_met = (
                f"a ratio of at most {ratio_at_most:g}",
                present <= ratio_at_most * first,
            )
        elif at_most is not None:
            target, is_met = f"at most {at_most:.3g}", present <= at_most
        elif at_least is not None:
            target, is_met = f"at least {at_least:.3g}", present >= at_least
        if not is_met:
            self.missed.append(label)
        verdict = "met" if is_met else "NOT MET"
        print(f"{line}   {verdict}: {target}" if target else line, flush=True)


def _shown(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{round(value, 4):.3g}"
