"""The operator's side of a run, through Leeway's public API and nothing else."""

import asyncio
from datetime import UTC, datetime, timedelta
from itertools import count
from typing import Any

import aiohttp

HOUR, HALF_HOUR = timedelta(hours=1), timedelta(minutes=30)
LARGEST_LIMIT_KW = 100  # that any procedure asks for


class Dso:
    def __init__(self, http: aiohttp.ClientSession) -> None:
        self._http, self._numbers = http, count(1)

    async def send(self, method: str, path: str, body: Any = None, **options: Any) -> Any:
        async with self._http.request(method, f"/v1{path}", json=body, **options) as answer:
            if not answer.ok:
                raise RuntimeError(f"{method} {path} got {answer.status}: {await answer.text()}")
            return await answer.json() if answer.status != 204 else None

    async def add_feeder(self, homes: int) -> "Feeder":
        """Its network is so strong that each home can have the largest limit."""
        feeder = Feeder(self, f"/feeders/f{next(self._numbers)}", homes)
        schedule = {"gate_closure_minutes": 10, "automatic": False}
        await self.send(
            "POST", "/feeders", {"id": feeder.path.split("/")[-1], "schedule": schedule}
        )
        model = [
            "new circuit.test basekv=0.4 pu=1 bus1=source mvasc3=5000 mvasc1=5000",
            "new line.main bus1=source bus2=street r1=0.01 x1=0.01 r0=0.01 x0=0.01 c1=0 c0=0"
            " length=0.01 units=km normamps=20000",
            *(f"new load.{home} phases=3 bus1=street kv=0.4 kw=1" for home in feeder.homes),
            "set voltagebases=[0.4]",
            "calcvoltagebases",
        ]
        form = aiohttp.FormData()
        form.add_field("model", "\n".join(model), filename="test.dss")
        await self.send("PUT", f"{feeder.path}/network", data=form)
        while (network := (await self.send("GET", feeder.path))["network"])["status"] != "ready":
            if network["status"] == "failed":
                raise RuntimeError(f"the import failed: {network['report']}")
            await asyncio.sleep(0.5)
        return feeder


class Feeder:
    def __init__(self, dso: Dso, path: str, homes: int) -> None:
        self._dso, self.path = dso, path
        self.homes = [f"home{number}" for number in range(homes)]
        self.free_homes = iter(self.homes)

    async def change_customer(self, home: str, **fields: Any) -> None:
        body = {"customers": [{"id": home, **fields}]}
        await self._dso.send("PATCH", f"{self.path}/customers", body)

    async def change_csip(self, **settings: Any) -> None:
        await self._dso.send("PATCH", f"{self.path}/csip", settings)

    async def override(self, home: str, start: datetime, end: datetime, **terms: Any) -> str:
        """Returns its address."""
        times = {"start": start.isoformat(), "end": end.isoformat()}
        body = {**times, "reason": "Conformance", "customers": [home], **terms}
        made = await self._dso.send("POST", f"{self.path}/overrides", body)
        return f"{self.path}/overrides/{made['id']}"

    async def design(self, capability_kw: float) -> None:
        """Publishes designs from the present interval on, for over an hour."""
        send, hour = self._dso.send, datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
        power = {"max_export_kw": capability_kw, "max_import_kw": capability_kw}
        capabilities = [{"id": home, **power} for home in self.homes]
        await send("POST", f"{self.path}/capabilities", {"customers": capabilities})
        loads = [{"id": home, "load_kw": 0} for home in self.homes]
        starts = [(hour + step * HALF_HOUR).isoformat() for step in range(5)]
        intervals = [{"start": start, "customers": loads} for start in starts[:-1]]
        await send("POST", f"{self.path}/forecasts", {"intervals": intervals})
        first = starts[datetime.now(UTC) >= hour + HALF_HOUR]
        run = await send("POST", f"{self.path}/runs", {"start": first, "end": starts[-1]})
        while (run := await send("GET", f"/runs/{run['id']}"))["status"] in ("queued", "running"):
            await asyncio.sleep(0.5)
        if run["status"] != "succeeded":
            raise RuntimeError(f"the design failed: {run}")
