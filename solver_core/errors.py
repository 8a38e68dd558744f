"""The two ways that work can fail: the input is wrong, or the calculation is."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Fault:
    """One thing to mend. `where` names the field, customer, element, or file and line."""

    where: str
    message: str

    def __str__(self) -> str:
        return f"{self.where}: {self.message}" if self.where else self.message


class InputError(ValueError):
    """The input can't be used as it is. Carries every fault that was found."""

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


class DesignError(RuntimeError):
    """The input was well formed, but no trustworthy envelopes could be calculated from it."""
