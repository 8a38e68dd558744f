"""Settings, read from `LEEWAY_*` environment variables."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, FilePath, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from app.errors import message_of
from solver_core.errors import InputError, InputProblem

Seconds = Annotated[float, Field(gt=0, le=86_400)]
Count = Annotated[int, Field(gt=0)]
Days = Annotated[int, Field(gt=0, le=36_500)]
Rate = Annotated[float, Field(gt=0, allow_inf_nan=False)]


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
        faults = [
            InputProblem(f"LEEWAY_{str(each['loc'][0]).upper()}", message_of(each))
            for each in error.errors()
        ]
        raise InputError(*faults) from None
