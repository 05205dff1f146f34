"""The formats of the log."""

import json
import logging
from datetime import UTC, datetime

from django.conf import settings

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message", "data", "request"}


class JsonFormatter(logging.Formatter):
    """Writes one object a line. `event` is a stable name, given with `extra`, so that searches survive rewording."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "event": "log",
            "message": record.getMessage(),
            **{name: value for name, value in vars(record).items() if name not in _STANDARD},
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


class TextFormatter(logging.Formatter):
    """Escapes control characters, so that an agent's text can neither start a line nor steer the terminal."""

    ESCAPES = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160))} | {9: "\t", 10: "\n    "}

    def formatMessage(self, record: logging.LogRecord) -> str:
        return super().formatMessage(record).translate(self.ESCAPES)


def format_uvicorn_like_the_rest() -> None:
    """Give uvicorn's log the JSON format. Naming it in LOGGING would undo its --no-access-log and --log-level."""
    if settings.JSON_LOGS:
        for name in ("uvicorn", "uvicorn.access"):
            for handler in logging.getLogger(name).handlers:
                handler.setFormatter(JsonFormatter())
