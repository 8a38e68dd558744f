"""The OpenID Connect provider: the authorization code flow with PKCE, through Authlib.

The browser keeps one secret, the PKCE verifier. The state and the nonce are hashes of it, so any
process can finish what another started, and only for the browser that started it. The provider's
metadata and keys are fetched each time, which follows their rotation. Sign-ins are few.
"""

import hashlib
import logging
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from functools import partial
from typing import Annotated, Any
from urllib.parse import quote

from authlib.integrations.requests_client import OAuth2Session, OAuthError
from authlib.oauth2 import OAuth2Error
from authlib.oidc.core import CodeIDToken
from fastapi import HTTPException
from joserfc import jwt
from joserfc.errors import BadSignatureError, ClaimError, ExpiredTokenError, JoseError
from joserfc.jwk import KeySet
from joserfc.jws import JWSRegistry
from pydantic import AfterValidator, BaseModel
from requests import RequestException
from requests.exceptions import InvalidJSONError, SSLError, Timeout

from app.errors import NotReadyError
from app.operations.sign_ins import Identity
from app.schemas.sign_in import SignInAttempt, SignInProof
from app.settings import Settings, secure_url

log = logging.getLogger(__name__)

# Never `none`, and no HMAC, for which a public key could be passed off as the secret.
_ALGORITHMS = [
    *(f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)),
    "Ed25519",
    "EdDSA",
]
_TIMEOUT_S = 5
_CLOCK_SKEW_S = 60
_LONGEST_LABEL = 200
_LONGEST_SUBJECT = 255
_WRONG_CLAIMS = {
    "iss": "is from another issuer",
    "aud": "is for another client",
    "azp": "is for another client",
    "nonce": "is for another attempt to sign in",
    "iat": "is dated in the future: check the clocks",
    "nbf": "is not valid yet: check the clocks",
}

_Endpoint = Annotated[str, AfterValidator(secure_url)]


class _Metadata(BaseModel):
    issuer: str
    authorization_endpoint: _Endpoint
    token_endpoint: _Endpoint
    jwks_uri: _Endpoint
    userinfo_endpoint: _Endpoint | None = None
    token_endpoint_auth_methods_supported: list[str] = ["client_secret_basic"]


def start_sign_in(settings: Settings, *, prompt_login: bool) -> SignInAttempt:
    verifier = secrets.token_urlsafe(48)
    with _provider(settings) as (client, metadata):
        url, _ = client.create_authorization_url(
            metadata.authorization_endpoint,
            state=_derived("state", verifier),
            nonce=_derived("nonce", verifier),
            code_verifier=verifier,
            prompt="login" if prompt_login else None,
        )
    return SignInAttempt(url=url, verifier=verifier)


def identify(settings: Settings, proof: SignInProof, now: datetime) -> Identity:
    """Exchange the code for an ID token, and believe that only if all is right with it."""
    if not secrets.compare_digest(proof.state, _derived("state", proof.verifier)):
        raise _refusal("the provider's answer is not for the sign-in that this browser started")
    with _provider(settings) as (client, metadata):
        tokens = _exchange(settings, client, metadata, proof)
        keys = KeySet.import_key_set(_fetch(client, metadata.jwks_uri))
        claims = _verified_claims(settings, tokens, keys, _derived("nonce", proof.verifier), now)
        # Some providers keep ID tokens small, and tell the rest only when asked.
        if _claim(claims, settings.oidc_groups_claim) is None and metadata.userinfo_endpoint:
            told = _fetch(client, metadata.userinfo_endpoint, tokens["access_token"])
            if told["sub"] != claims["sub"]:
                raise _refusal("the provider's user information is about someone else")
            claims = told | claims
    claimed = _claim(claims, settings.oidc_groups_claim)
    groups = claimed if isinstance(claimed, list) else [claimed]
    return Identity(
        subject=claims["sub"],
        name=_label(claims.get("name")) or _label(claims.get("preferred_username")),
        email=_label(claims.get("email")),
        groups=[each for each in groups if isinstance(each, str)],
    )


@contextmanager
def _provider(settings: Settings) -> Iterator[tuple[OAuth2Session, _Metadata]]:
    """Whatever goes wrong in talking to it is raised as `NotReadyError`."""
    issuer = str(settings.oidc_issuer)
    try:
        with OAuth2Session(
            settings.oidc_client_id,
            settings.oidc_client_secret,
            scope=list(dict.fromkeys(["openid", *settings.oidc_scopes.split()])),
            redirect_uri=settings.oidc_redirect_url,
            code_challenge_method="S256",
            default_timeout=_TIMEOUT_S,
        ) as client:
            if settings.oidc_ca:
                # Given with each request, or `REQUESTS_CA_BUNDLE` would overrule it.
                client.request = partial(client.request, verify=str(settings.oidc_ca))
            address = f"{issuer.rstrip('/')}/.well-known/openid-configuration"
            metadata = _Metadata.model_validate(_fetch(client, address))
            if metadata.issuer != issuer:
                raise _unusable(f"calls itself {metadata.issuer!r}, unlike LEEWAY_OIDC_ISSUER")
            yield client, metadata
    except (RequestException, JoseError, OAuth2Error, ValueError, LookupError, TypeError) as error:
        log.warning("the sign-in provider failed: %s", error)
        raise _unusable(_failure_of(error)) from None


def _failure_of(error: Exception) -> str:
    if isinstance(error, SSLError):
        return "has a certificate that is not trusted: see LEEWAY_OIDC_CA"
    if isinstance(error, Timeout):
        return f"did not answer within {_TIMEOUT_S} s"
    if isinstance(error, InvalidJSONError) or not isinstance(error, RequestException):
        return "gave an answer that can't be used: the service's log says why"
    if error.response is not None:
        return f"answered with the status {error.response.status_code}"
    return "can't be reached"


def _fetch(client: OAuth2Session, url: str, access_token: str | None = None) -> Any:
    headers = {"Authorization": f"Bearer {access_token}"} if access_token else {}
    # A redirect could lead away from TLS.
    answer = client.get(url, headers=headers, withhold_token=True, allow_redirects=False)
    answer.raise_for_status()
    return answer.json()


def _exchange(
    settings: Settings, client: OAuth2Session, metadata: _Metadata, proof: SignInProof
) -> Mapping[str, Any]:
    auth = None
    if secret := settings.oidc_client_secret:
        if "client_secret_basic" in metadata.token_endpoint_auth_methods_supported:
            # RFC 6749 has both escaped first, which Authlib leaves out.
            auth = (quote(str(settings.oidc_client_id), safe=""), quote(secret, safe=""))
        else:
            auth = client.client_auth("client_secret_post")
    try:
        tokens: Mapping[str, Any] = client.fetch_token(
            metadata.token_endpoint,
            grant_type="authorization_code",
            code=proof.code,
            code_verifier=proof.verifier,
            auth=auth,
            allow_redirects=False,
        )
    except OAuthError as error:
        log.warning("the sign-in provider refused a code: %s", error)
        if error.error == "invalid_grant":
            raise _refusal("the provider's code is wrong, too old or used: try again") from None
        cause = f"refused Leeway with {_label(error.error)!r}: check the client's id and secret"
        raise _unusable(cause) from None
    return tokens


def _verified_claims(
    settings: Settings, tokens: Mapping[str, Any], keys: KeySet, nonce: str, now: datetime
) -> dict[str, Any]:
    client_id, id_token = settings.oidc_client_id, tokens["id_token"]
    registry = JWSRegistry(algorithms=_ALGORITHMS, strict_check_header=False)
    registry.max_header_length = 16_000  # some providers put their certificates in it
    try:
        token = jwt.decode(id_token, keys, registry=registry)
    except BadSignatureError:
        raise _refusal("the ID token's signature is wrong") from None
    except (JoseError, ValueError):
        raise _refusal("the ID token is not signed with one of the provider's keys") from None
    claims = CodeIDToken(
        token.claims,
        token.header,
        {"iss": {"value": settings.oidc_issuer}, "aud": {"value": client_id}},
        {"nonce": nonce, "client_id": client_id, "access_token": tokens.get("access_token")},
    )
    try:
        claims.validate(int(now.timestamp()), _CLOCK_SKEW_S)
    except ExpiredTokenError:
        raise _refusal("the ID token has expired") from None
    except ClaimError as error:
        fault = _WRONG_CLAIMS.get(error.claim) if error.claim in claims else None
        raise _refusal(f"the ID token {fault or f'has no valid {error.claim!r}'}") from None
    subject = claims["sub"]
    if not (0 < len(subject) <= _LONGEST_SUBJECT and subject.isprintable()):
        raise _refusal("the ID token has no valid 'sub'")
    return dict(claims)


def _claim(claims: Mapping[str, Any], name: str) -> Any:
    """By its whole name, which may be a URL, or else by a path such as `realm_access.roles`."""
    if name in claims:
        return claims[name]
    outer, _, rest = name.partition(".")
    inner = claims.get(outer)
    return _claim(inner, rest) if isinstance(inner, dict) else None


def _label(text: object) -> str | None:
    if not isinstance(text, str):
        return None
    return "".join(c if c.isprintable() else " " for c in text[:_LONGEST_LABEL]).strip() or None


def _derived(purpose: str, verifier: str) -> str:
    return hashlib.sha256(f"{purpose}:{verifier}".encode()).hexdigest()


def _refusal(cause: str) -> HTTPException:
    log.warning("a sign-in was refused: %s", cause)
    return HTTPException(401, cause, {"WWW-Authenticate": "Bearer"})


def _unusable(cause: str) -> NotReadyError:
    return NotReadyError(f"the sign-in provider {cause}. Keys still work")
