"""What the client's environment is told of the installation under test."""

import json
from typing import NamedTuple

ENTERPRISE_NUMBER = 32_473  # which IANA keeps for examples


class Site(NamedTuple):
    api: str
    operator_key: str
    csip: str
    folder: str  # with the authority's and the server's certificates and keys

    def as_json(self) -> str:
        return json.dumps(self)
