from datetime import date

from molecule_runtime import tool


@tool(idempotent=True)
def days_between(start: date, end: date) -> int:
    """Count the days from one date to another."""
    return (end - start).days
