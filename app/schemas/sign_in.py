"""Signing in through OpenID Connect."""

from datetime import datetime
from typing import Annotated

from pydantic import Field

from app.schemas.common import Answer, Body

_Printable = Annotated[str, Field(pattern=r"^[ -~]+$", max_length=8000)]


class SignInOffer(Answer):
    available: bool
    """Whether an OpenID Connect provider has been set up."""


class NewSignInAttempt(Body):
    prompt_login: bool = False
    """Has the provider ask who it is even if it knows, as on a shared computer."""


class SignInAttempt(Answer):
    """The service keeps nothing of an attempt: the browser does."""

    url: str
    """The provider's page, to send the browser to."""
    verifier: str
    """A secret to keep until the provider has sent the browser back."""


class SignInProof(Body):
    code: _Printable
    """From the query of the address that the provider sent the browser back to."""
    state: _Printable
    """From the same query."""
    verifier: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{43,128}$")]
    """As it was given when this attempt started."""


class SignedIn(Answer):
    """The only answer that holds the token itself."""

    token: str
    """To send like a key, as `Authorization: Bearer TOKEN`."""
    expires_at: datetime
    """When the person must sign in again."""
