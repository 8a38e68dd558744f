"""Signing in through OpenID Connect, and out. No cookie is used, so no request can be forged."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, Request

from app.api.guard import OpenRoute, guarded_router
from app.api.parameters import Call
from app.errors import ConflictError, NotReadyError
from app.operations import sign_ins
from app.schemas.sign_in import NewSignInAttempt, SignedIn, SignInAttempt, SignInOffer, SignInProof
from app.service import Service
from solver_core.errors import InputProblem

_open = APIRouter(tags=["Sign-in"], route_class=OpenRoute)
_guarded = guarded_router("Sign-in")

_MOST_WAITING = 32

Answer = TypeVar("Answer")


@_open.get("/sign-in")
async def check_sign_in(request: Request) -> SignInOffer:
    """Whether people can sign in. Keys work either way."""
    return SignInOffer(available=request.app.state.service.settings.oidc_issuer is not None)


@_open.post("/sign-in/attempts")
async def start_sign_in(request: Request, body: NewSignInAttempt) -> SignInAttempt:
    """Where to send the browser. The provider sends it back to the dashboard."""
    return await _with_provider(request, partial(_start, body))


@_open.post("/sign-in", status_code=201)
async def sign_in(request: Request, body: SignInProof) -> SignedIn:
    """Exchanges the provider's code for a token, which is shown here, once."""
    return await _with_provider(request, partial(_finish, body))


@_guarded.delete("/sign-in", status_code=204)
def sign_out(call: Call) -> None:
    """Ends the person's sign-ins, in every browser. The provider's own session goes on."""
    with call.writing() as session:
        sign_ins.sign_out(session, call.principal)


router = APIRouter()
router.include_router(_open)
router.include_router(_guarded)


def _start(new: NewSignInAttempt, service: Service) -> SignInAttempt:
    from app.api import openid  # slow to load, which a service that has it off is spared

    return openid.start_sign_in(service.settings, prompt_login=new.prompt_login)


def _finish(proof: SignInProof, service: Service) -> SignedIn:
    from app.api import openid

    identity = openid.identify(service.settings, proof, service.clock())
    with service.database.writing() as session:
        return sign_ins.sign_in(session, service.settings, identity, service.clock())


async def _with_provider(request: Request, step: Callable[[Service], Answer]) -> Answer:
    """In threads of its own, so that a provider that hangs holds up nothing else."""
    service: Service = request.app.state.service
    if service.settings.oidc_issuer is None:
        raise ConflictError(InputProblem("", "sign-in is off, as LEEWAY_OIDC_ISSUER is not set"))
    threads: CapacityLimiter = request.app.state.sign_in_threads
    if threads.statistics().tasks_waiting >= _MOST_WAITING:
        raise NotReadyError("too many sign-ins are waiting for the provider. Keys still work")
    return await to_thread.run_sync(step, service, limiter=threads)
