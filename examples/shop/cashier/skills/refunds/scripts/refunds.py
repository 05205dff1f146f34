import csv
from decimal import Decimal
from pathlib import Path

from molecule_runtime import current_call, tool

ORDER_BOOK = Path(__file__).parents[4] / "orders.csv"


@tool(idempotent=True)
def look_up_order(order: int) -> dict:
    """Show what an order was for, what was charged, and how much of that was too much."""
    for row in csv.DictReader(ORDER_BOOK.read_text().splitlines()):
        if int(row["order"]) == order:
            overpaid = Decimal(row["charged"]) - int(row["quantity"]) * Decimal(row["price"])
            return {"product": row["product"], "charged": row["charged"], "overpaid": str(overpaid)}
    raise LookupError(f"There is no order {order}.")


# Each call waits for a person's decision, across restarts, and holds no worker meanwhile.
@tool(needs_approval=True)
def refund(order: int, amount: Decimal) -> str:
    """Pay money back to the customer of an order, and write the credit note."""
    charged = Decimal(look_up_order(order)["charged"])
    if not 0 < amount <= charged:
        raise ValueError(f"A refund of order {order} must be above 0 and at most {charged}.")
    call = current_call()
    # Call your payment provider here. Give it this key, and it pays once however often it is asked.
    note = f"Credit note for order {order}\nAmount: {amount:.2f}\nReference: {call.idempotency_key}\n"
    call.add_artifact(f"credit-note-{order}.txt", note.encode(), "text/plain")
    return f"Refunded {amount:.2f} on order {order}; the credit note is attached."
