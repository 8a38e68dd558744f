"""The files that browsers are sent, and the version that lets them be cached for good."""

import gzip
import hashlib
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from pathlib import Path

_STATIC = Path(__file__).with_name("static")
_SWAGGER_UI = ("swagger-ui-bundle.js", "swagger-ui.css")
_MEDIA_TYPES = {
    ".css": "text/css",
    ".html": "text/html",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


@dataclass(frozen=True)
class Asset:
    content: bytes
    media_type: str

    @cached_property
    def compressed(self) -> bytes:
        return gzip.compress(self.content, mtime=0)


@dataclass(frozen=True)
class Assets:
    version: str  # changes with any file
    by_path: dict[str, Asset]

    def page(self, name: str) -> Asset:
        page = self.by_path[name]
        return Asset(page.content.replace(b"{version}", self.version.encode()), page.media_type)


@cache
def load_assets() -> Assets:
    contents = {
        path.relative_to(_STATIC).as_posix(): path.read_bytes()
        for path in sorted(_STATIC.rglob("*"))
        if path.suffix in _MEDIA_TYPES
    }
    for name in _SWAGGER_UI:
        contents[name] = (files("fastapi_offline") / "static" / name).read_bytes()
    digest = hashlib.blake2b(digest_size=6)
    for name, content in contents.items():
        digest.update(name.encode() + content)
    return Assets(
        digest.hexdigest(),
        {name: Asset(data, _MEDIA_TYPES[Path(name).suffix]) for name, data in contents.items()},
    )
