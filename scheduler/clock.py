from datetime import datetime

from workspaces.infrastructure import sql


def now() -> datetime:
    """Return the time by the database's clock, which all processes share."""
    moment: datetime = sql.execute("SELECT statement_timestamp() AS now")[0].now
    return moment
