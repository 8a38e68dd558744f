"""The pages' files, as any client gets them."""

import re

import pytest
from fastapi import FastAPI
from fastapi.testclient import TestClient

from app.dashboard.routes import router


@pytest.fixture
def http():
    application = FastAPI(docs_url=None)
    application.include_router(router)
    return TestClient(application)


@pytest.mark.parametrize("address", ["/", "/docs"])
def test_a_page_allows_only_its_own_scripts_which_are_compressed_and_cached(http, address):
    page = http.get(address)
    assert page.headers["cache-control"] == "no-cache"
    policy = page.headers["content-security-policy"].split("; ")
    assert {"default-src 'none'", "script-src 'self'", "connect-src 'self'"} <= set(policy)
    named = re.findall(r'(?:src|href)="([^"]+)"', page.text)
    assert any(name.endswith(".js") for name in named)
    for name in named:
        packed = http.get(name)
        assert packed.headers["content-encoding"] == "gzip"
        assert "immutable" in packed.headers["cache-control"]
        plain = http.get(name, headers={"accept-encoding": "gzip;q=0, identity"})
        assert "content-encoding" not in plain.headers
        assert plain.content == packed.content


def test_only_the_files_of_this_version_are_served(http):
    folder = re.search(r"assets/\w+", http.get("/").text)[0]
    assert http.get(f"{folder}/main.js").status_code == 200
    for name in ("assets/older/main.js", f"{folder}/absent.js", f"{folder}/%2E%2E/routes.py"):
        assert http.get(name).status_code == 404
