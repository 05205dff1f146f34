"""The ledger's longer statements, one to a file. They are written by hand so that each is one round trip."""

from importlib.resources import files


def _read(name: str) -> str:
    return files(__name__).joinpath(f"{name}.sql").read_text()


CREATE = _read("create")
CLAIM = _read("claim")
RENEW = _read("renew")
SAVE_STEP = _read("save_step")
RECORD_EVENT = _read("record_event")
MOVE = _read("move")
