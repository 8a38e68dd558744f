"""Settings, read from `LEEWAY_*` environment variables."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    FilePath,
    StringConstraints,
    ValidationError,
    ValidationInfo,
    field_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from app.errors import message_of
from solver_core.errors import InputError, InputProblem

Seconds = Annotated[float, Field(gt=0, le=86_400)]
Count = Annotated[int, Field(gt=0)]
Days = Annotated[int, Field(gt=0, le=36_500)]
Rate = Annotated[float, Field(gt=0, allow_inf_nan=False)]


def secure_url(url: str) -> str:
    parts = urlsplit(url)
    is_local = parts.hostname in ("127.0.0.1", "::1", "localhost")
    if not (parts.hostname and parts.scheme in (("https", "http") if is_local else ("https",))):
        raise ValueError("must start with https://, or with http:// on loopback")
    if "#" in url:
        raise ValueError("must not hold a #")
    return url


SecureUrl = Annotated[str, AfterValidator(secure_url)]
_Tag = Annotated[str, StringConstraints(strip_whitespace=True, pattern=r"^[^\x00-\x1f]+$")]


class Grant(BaseModel):
    """What a group of people is allowed."""

    model_config = ConfigDict(extra="forbid")  # a misspelt `tags` would mean every feeder

    role: Literal["operator", "viewer"]
    tags: Annotated[list[_Tag], Field(min_length=1)] | None = None


class Settings(BaseSettings):
    """Described for operators in docs/service.md."""

    model_config = SettingsConfigDict(env_prefix="LEEWAY_", env_ignore_empty=True, frozen=True)

    database_url: str | None = Field(default=None, repr=False)
    redis_url: str | None = Field(default=None, repr=False)
    data_dir: Path = Path("~/.local/share/leeway")
    queue_name: str = "leeway"
    lock_timeout_s: Seconds = 10
    stall_timeout_s: Seconds = 30
    transaction_timeout_s: Seconds = 300
    lease_s: Seconds = 60
    job_timeout_s: Seconds = 600
    job_memory_mb: Count = 8192
    job_attempts: Count = 3
    scheduler_tick_s: Seconds = 1
    retention_days: Days = 90
    audit_retention_days: Days = 2557
    max_body_mb: Count = 320
    requests_per_s: Rate = 2000
    device_requests_per_s: Rate = 50
    csip_proxy_secret: str | None = Field(default=None, repr=False)
    csip_pen: Annotated[int, Field(ge=0, lt=2**32)] = 0
    csip_pen_form: Literal["decimal", "hex"] | None = None
    csip_notify_ca: FilePath | None = None
    csip_notify_certificate: FilePath | None = None
    csip_pin: Annotated[int, Field(ge=0, le=999_999)] = 111_115
    oidc_issuer: SecureUrl | None = None
    oidc_client_id: str | None = None
    oidc_client_secret: str | None = Field(default=None, repr=False)
    oidc_redirect_url: SecureUrl | None = None
    oidc_groups: Annotated[dict[str, list[Grant]] | None, NoDecode] = None
    oidc_groups_claim: str = "groups"
    oidc_scopes: str = "openid profile email"
    oidc_session_hours: Annotated[float, Field(gt=0, le=720)] = 12
    oidc_ca: FilePath | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("database_url")
    @classmethod
    def _known_database(cls, url: str | None) -> str | None:
        schemes = ("postgresql://", "postgres://", "postgresql+psycopg://", "sqlite:///")
        if url and not url.startswith(schemes):
            raise ValueError("must start with postgresql:// or sqlite:///")
        return url

    @field_validator("redis_url")
    @classmethod
    def _known_redis(cls, url: str | None) -> str | None:
        if url and not url.startswith(("redis://", "rediss://")):
            raise ValueError("must start with redis:// or rediss://")
        return url

    @field_validator("oidc_groups", mode="before")
    @classmethod
    def _grants_by_group(cls, given: Any) -> Any:
        """A group has one grant, or a list of them."""
        try:
            groups = json.loads(given) if isinstance(given, str) else given
        except json.JSONDecodeError as error:
            raise ValueError(f"is not JSON: {error}") from None
        if not isinstance(groups, dict):
            return groups
        return {name: each if isinstance(each, list) else [each] for name, each in groups.items()}

    @field_validator("oidc_client_id", "oidc_redirect_url", "oidc_groups")
    @classmethod
    def _goes_with_issuer(cls, value: Any, info: ValidationInfo) -> Any:
        if info.data.get("oidc_issuer") and not value:
            raise ValueError("is required where LEEWAY_OIDC_ISSUER is set")
        return value

    @field_validator("csip_pin")
    @classmethod
    def _has_check_digit(cls, pin: int) -> int:
        if sum(map(int, str(pin))) % 10:
            raise ValueError("must end in a check digit, so that its digits add up to 10, 20...")
        return pin


def read_settings() -> Settings:
    """The environment's settings. Errors name the variable but not its value: it may be secret."""
    try:
        return Settings()
    except ValidationError as error:
        faults = []
        for each in error.errors():
            variable, *inside = (part for part in each["loc"] if isinstance(part, str))
            where = ".".join([f"LEEWAY_{variable.upper()}", *inside])
            faults.append(InputProblem(where, message_of(each)))
        raise InputError(*faults) from None
