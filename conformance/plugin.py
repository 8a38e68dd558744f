"""cactus-client's admin plugin: each procedure's instructions, as an operator would carry them out.

A control is an override with exact times. A default is the customer's fallback, and an ordinary
override where it limits the device itself. Leeway checks and caps these like any others.
"""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from math import ceil
from typing import Any

from cactus_client.admin import hookimpl
from cactus_client.model.config import ClientConfig
from cactus_client.model.context import AdminContext
from cactus_client.model.execution import ActionResult
from cactus_client.sep2 import lfdi_from_cert_file
from cactus_test_definitions.server.test_procedures import AdminInstruction, ClientType

from conformance.dso import HOUR, LARGEST_LIMIT_KW, Dso, Feeder

Parameters = dict[str, Any]

POST_RATE_S = 1  # the client waits this long between readings
_SHARED_HOMES = 100
_CONTROL, _DEFAULT = "create-der-control", "create-default-der-control"
_CAPS = {
    "opModExpLimW": "export_kw",
    "opModImpLimW": "import_kw",
    "opModGenLimW": "generation_kw",
    "opModLoadLimW": "consumption_kw",
}
_POLL_RATES = {
    "DeviceCapability": "poll_capability_s",
    "EndDeviceList": "poll_devices_s",
    "FunctionSetAssignmentsList": "poll_assignments_s",
    "DERProgramList": "poll_programs_s",
    "DERList": "poll_ders_s",
    "MirrorUsagePointList": "poll_mirrors_s",
}


@dataclass
class _Control:
    address: str
    start: datetime
    end: datetime
    export_kw: float


@dataclass
class Party:
    """One client of one run, with a customer to itself. Each method is an instruction."""

    dso: Dso
    config: ClientConfig
    feeder: Feeder
    home: str
    controls: list[_Control] = field(default_factory=list)
    has_assignments: bool = False

    async def change_settings(self, **settings: Any) -> None:
        lfdi = lfdi_from_cert_file(self.config.certificate_file)
        await self.dso.send("PATCH", f"/csip/clients/{lfdi}", settings)

    async def ensure_end_device(self, given: Parameters) -> None:
        lfdi = self.config.lfdi if given["registered"] else None
        await self.feeder.change_customer(self.home, lfdi=lfdi)

    async def ensure_fsa(self, _given: Parameters) -> None:
        if self.has_assignments:
            raise NotImplementedError("Leeway gives a device one program, and no second")
        self.has_assignments = True

    async def ensure_der_program(self, _given: Parameters) -> None:
        """Every device has its program."""

    async def ensure_der_control_list(self, _given: Parameters) -> None:
        """Every program has its list, to which any aggregator can subscribe."""

    async def ensure_mup_list_empty(self, _given: Parameters) -> None:
        """Each run has new certificates, and so no mirrors."""

    async def set_client_access(self, given: Parameters) -> None:
        await self.change_settings(blocked=not given["granted"])

    async def set_poll_rate(self, given: Parameters) -> None:
        await self.change_settings(**{_POLL_RATES[given["resource"]]: given["rate_seconds"]})

    async def set_post_rate(self, given: Parameters) -> None:
        await self.change_settings(post_rate_s=given["rate_seconds"])

    async def create_der_control(self, given: Parameters) -> None:
        if "rampTms" in given:
            await self.feeder.change_csip(ramp_s=given["rampTms"] // 100)
        start, end = self._times_of(given)
        terms = {"export_kw": LARGEST_LIMIT_KW} if not _caps_in(given) else _caps_in(given)
        if given.get("opModConnect") is False or given.get("opModEnergize") is False:
            terms["disconnect"] = True
        if "randomizeStart_seconds" in given:
            terms["randomize_start_s"] = given["randomizeStart_seconds"]
        address = await self.feeder.override(self.home, start, end, exact_times=True, **terms)
        # Of two controls the newer holds, but of two overrides the tighter.
        await self._lift([each for each in self.controls if each.start < end and each.end > start])
        self.controls.append(_Control(address, start, end, terms.get("export_kw", 0)))

    async def clear_der_controls(self, given: Parameters) -> None:
        await self._lift(self.controls[:] if given.get("all") else self.controls[-1:])

    async def create_default_der_control(self, given: Parameters) -> None:
        if "setGradW" in given:
            await self.feeder.change_csip(ramp_s=ceil(10_000 / given["setGradW"]))
        caps = _caps_in(given)
        at_meter = {
            f"fallback_{name}": caps[name] for name in caps.keys() & {"export_kw", "import_kw"}
        }
        await self.feeder.change_customer(self.home, **at_meter)
        if caps.keys() & {"generation_kw", "consumption_kw"}:
            now = datetime.now(UTC)
            await self.feeder.override(self.home, now, now + HOUR, **caps)
        # Only a design can allow more than the fallback.
        if any(each.export_kw > caps.get("export_kw", LARGEST_LIMIT_KW) for each in self.controls):
            await self.feeder.design(LARGEST_LIMIT_KW)

    def _times_of(self, given: Parameters) -> tuple[datetime, datetime]:
        """A scheduled control with no time of its own comes soon, and after the others."""
        start = now = datetime.now(UTC).replace(microsecond=0)
        if "start_offset_seconds" in given:
            start = now + timedelta(seconds=given["start_offset_seconds"])
        elif given["status"] == "scheduled":
            start = max([now + timedelta(seconds=30), *(each.end for each in self.controls)])
        usual_s = 30 if given["status"] == "scheduled" else 600
        return start, start + timedelta(seconds=given.get("duration_seconds", usual_s))

    async def _lift(self, controls: list[_Control]) -> None:
        for each in controls:
            await self.dso.send("DELETE", each.address)
            self.controls.remove(each)


class LeewayPlugin:
    """Runs share two feeders, as an import is slow, unless they must change a whole feeder.

    Where a procedure makes no controls of its own, its device gets those of real designs.
    """

    def __init__(self, dso: Dso, webhook_host: str) -> None:
        self._dso, self._webhook_host = dso, webhook_host
        self._parties: dict[str, Party] = {}

    async def add_shared_feeders(self) -> None:
        self._designed = await self._dso.add_feeder(_SHARED_HOMES)
        await self._designed.design(capability_kw=10)
        self._undesigned = await self._add_undesigned(_SHARED_HOMES)

    @hookimpl
    async def admin_setup(self, context: AdminContext) -> ActionResult:
        feeder = await self._feeder_for(context)
        for config in context.client_configs.values():
            party = Party(self._dso, config, feeder, next(feeder.free_homes))
            self._parties[config.lfdi] = party
            fallback_kw = 1.5 if feeder is self._designed else LARGEST_LIMIT_KW
            record = {"fallback_export_kw": fallback_kw, "fallback_import_kw": fallback_kw}
            await party.change_settings(post_rate_s=POST_RATE_S)
            if config.type == ClientType.AGGREGATOR:
                lfdi, record["aggregator"] = lfdi_from_cert_file(config.certificate_file), config.id
                key = {"role": "aggregator", "aggregator": config.id, "lfdi": lfdi}
                await self._dso.send("POST", "/keys", key)
                await party.change_settings(notification_hosts=[self._webhook_host])
            await feeder.change_customer(party.home, **record)
        return ActionResult.done()

    @hookimpl
    async def admin_instruction(
        self, instruction: AdminInstruction, context: AdminContext
    ) -> ActionResult:
        party = self._parties[context.client_config_for(instruction.client).lfdi]
        await getattr(party, instruction.type.replace("-", "_"))(instruction.parameters)
        return ActionResult.done()

    @hookimpl
    async def admin_teardown(self, context: AdminContext) -> ActionResult:
        for config in context.client_configs.values():
            party = self._parties.pop(config.lfdi)
            await party.change_settings(blocked=True)
            await party.feeder.change_customer(party.home, lfdi=None)
        return ActionResult.done()

    async def _feeder_for(self, context: AdminContext) -> Feeder:
        steps = context.test_procedure.steps
        instructions = [each for step in steps for each in step.admin_instructions or ()]
        kinds = {each.type for each in instructions} & {_CONTROL, _DEFAULT}
        sets_ramp = any(each.parameters.keys() & {"rampTms", "setGradW"} for each in instructions)
        if sets_ramp or kinds == {_CONTROL, _DEFAULT}:
            return await self._add_undesigned(len(context.client_configs))
        return self._undesigned if kinds else self._designed

    async def _add_undesigned(self, homes: int) -> Feeder:
        """Procedures count the controls, so it has none but theirs."""
        feeder = await self._dso.add_feeder(homes)
        await feeder.change_csip(fallback_controls=False)
        return feeder


def _caps_in(given: Parameters) -> Parameters:
    return {name: given[mode] / 1000 for mode, name in _CAPS.items() if mode in given}
