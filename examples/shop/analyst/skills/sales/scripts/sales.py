import csv
from collections import Counter
from datetime import date
from decimal import Decimal
from pathlib import Path

from molecule_runtime import tool

ORDER_BOOK = Path(__file__).parents[4] / "orders.csv"


def orders() -> list[dict[str, str]]:
    return list(csv.DictReader(ORDER_BOOK.read_text().splitlines()))


def due(order: dict[str, str]) -> Decimal:
    return int(order["quantity"]) * Decimal(order["price"])


# These only read, so a call that a crash cuts short may simply be run again: that is what `idempotent` says.
@tool(idempotent=True)
def total_sales() -> dict:
    """Count the week's orders, add up their value, and name the product that brought in most."""
    sales = Counter()
    for order in orders():
        sales[order["product"]] += due(order)
    return {"orders": len(orders()), "sales": str(sales.total()), "best": max(sales, key=sales.get)}


@tool(idempotent=True)
def late_orders(days: int = 3) -> list[int]:
    """List the orders that were shipped late.

    Args:
        days: How long shipping may take.
    """
    return [
        int(order["order"])
        for order in orders()
        if (date.fromisoformat(order["shipped"]) - date.fromisoformat(order["ordered"])).days > days
    ]


@tool(idempotent=True)
def wrong_charges() -> list[int]:
    """List the orders that were not charged what they cost."""
    return [int(order["order"]) for order in orders() if Decimal(order["charged"]) != due(order)]
