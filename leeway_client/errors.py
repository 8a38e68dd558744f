"""The two ways in which a request fails."""


class LeewayError(Exception):
    """A request failed."""


class RefusedError(LeewayError):
    """The service said no, and changed nothing. `detail` names what to mend."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(status, detail)
        self.status, self.detail = status, detail

    def __str__(self) -> str:
        return f"{self.detail} (status {self.status})"


class UnavailableError(LeewayError):
    """There was no usable answer, so try later. Any request of this client is safe to repeat."""
