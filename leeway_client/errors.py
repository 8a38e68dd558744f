"""The two ways in which a request fails."""

from collections.abc import Sequence


class LeewayError(Exception):
    """A request failed."""


class RefusedError(LeewayError):
    """The service said no, and changed nothing. `detail` names what to mend.

    `errors` lists more of it, as pairs of a place in the request and a message.
    """

    def __init__(self, status: int, detail: str, errors: Sequence[tuple[str, str]] = ()) -> None:
        super().__init__(status, detail)
        self.status, self.detail, self.errors = status, detail, list(errors)

    def __str__(self) -> str:
        return f"{self.detail} (status {self.status})"


class UnavailableError(LeewayError):
    """There was no usable answer, so try later. Any request of this client is safe to repeat."""
