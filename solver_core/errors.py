"""The two ways that work can fail: the input is wrong, or the calculation is."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InputProblem:
    """One thing to mend."""

    # For the service's OpenAPI document, without loading pydantic here.
    __pydantic_config__ = {"use_attribute_docstrings": True}  # noqa: RUF012

    where: str
    """The field, customer, element, or file and line. Empty if it is about the whole input."""
    message: str
    """What is wrong there, for people."""

    def __str__(self) -> str:
        return f"{self.where}: {self.message}" if self.where else self.message


Fault = InputProblem  # its name in release 0.1


class InputError(ValueError):
    """The input can't be used as it is. `faults` has every problem that was found."""

    def __init__(self, *problems: InputProblem) -> None:
        super().__init__(*problems)
        self.faults = problems

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


class DesignError(RuntimeError):
    """The input was well formed, but no trustworthy envelopes could be calculated from it."""
