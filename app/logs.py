"""Logs as one JSON object a line, on standard error."""

import json
import logging
import re
from contextvars import ContextVar
from datetime import UTC, datetime

from app.intervals import rfc3339

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

# Nothing logs a key on purpose, but a client may put one in a path or a name.
_KEY = re.compile(r"lw_[\w-]{20,}", re.ASCII)
_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "color_message", "data"}


class JsonFormatter(logging.Formatter):
    """Whatever is passed as `extra` becomes a field."""

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": rfc3339(datetime.fromtimestamp(record.created, UTC)),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **{name: value for name, value in vars(record).items() if name not in _BUILT_IN},
        }
        if identity := request_id.get():
            entry["request_id"] = identity
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return _KEY.sub("lw_[hidden]", json.dumps(entry, default=str))


def configure_logs(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    for chatty in ("alembic", "celery.app.trace", "celery.worker.strategy", "uvicorn.access"):
        logging.getLogger(chatty).setLevel(logging.WARNING)
