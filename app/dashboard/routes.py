"""The dashboard at `/`, the API's reference at `/docs`, and their files. None needs a key."""

import re

from fastapi import APIRouter, HTTPException, Request, Response

from app.dashboard.assets import Asset, load_assets

router = APIRouter(include_in_schema=False)

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
# With this, the browser itself refuses to turn a string into markup.
_TEXT_ONLY = "; require-trusted-types-for 'script'; trusted-types 'none'"
_TAKES_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))")


@router.api_route("/", methods=["GET", "HEAD"])
def dashboard(request: Request) -> Response:
    return _send(request, load_assets().page("index.html"), "no-cache", _POLICY + _TEXT_ONLY)


@router.api_route("/docs", methods=["GET", "HEAD"])
def reference(request: Request) -> Response:
    return _send(request, load_assets().page("reference.html"), "no-cache", _POLICY)


@router.get("/assets/{version}/{path:path}")
def asset(request: Request, version: str, path: str) -> Response:
    assets = load_assets()
    if version != assets.version or path not in assets.by_path:
        raise HTTPException(404, "this version of the dashboard has no such file: reload the page")
    return _send(request, assets.by_path[path], "public, max-age=31536000, immutable", _POLICY)


def _send(request: Request, file: Asset, caching: str, policy: str) -> Response:
    headers = {
        "cache-control": caching,
        "content-security-policy": policy,
        "referrer-policy": "no-referrer",
        "vary": "Accept-Encoding",
        "x-content-type-options": "nosniff",
    }
    if _TAKES_GZIP.search(request.headers.get("accept-encoding", "")):
        headers["content-encoding"] = "gzip"
        return Response(file.compressed, headers=headers, media_type=file.media_type)
    return Response(file.content, headers=headers, media_type=file.media_type)
