"""What the scripted model says as each of the shop's agents. It decides nothing; its figures come from the tools."""

import dataclasses
import json
import re

from molecule_runtime.scripted import Asked, Gate, Say, call

PACE_S = 0.4  # slow enough to be read
FALLBACK = "I run on a scripted model, so I know only this: {}. `molecule up --demo --model …` gives me a real one."


class Script:
    def __init__(self) -> None:
        self.halfway: Gate | None = None  # holds the Analyst after its second tool, however slow the machine is

    def __call__(self, asked: Asked) -> Say:
        role = analyst if "total_sales" in asked.tools else cashier if "refund" in asked.tools else manager
        try:
            say = role(asked.task.lower(), asked.results)
        except (ValueError, LookupError, TypeError):  # a tool's error, where its JSON was expected
            say = Say(f"I could not finish: {asked.results[-1]}")
        return dataclasses.replace(say, delay=PACE_S, gate=self.halfway if (role, asked.step) == (analyst, 2) else None)


def manager(task: str, results: list[str]) -> Say:
    if "refund" in task or _order_in(task):
        return Say(results[0]) if results else _use("delegate_task", workspace="Cashier", task=task.capitalize())
    if not re.search("review|week|sales|order|report", task):
        return Say(FALLBACK.format('"Review the week" and "Refund order 1007"'))
    if not results:
        return _use("delegate_task", workspace="Analyst", task="Work out the week's sales, and find what went wrong.")
    if not (wrong := re.search(r"Wrongly charged: (\d+)", results[0])):
        return Say(results[0])
    if len(results) == 1:
        return _use("delegate_task", workspace="Cashier", task=f"Check the charge of order {wrong[1]}.")
    if len(results) == 2:
        return _use("search_memory", query="refund policy")
    policies = [memory["content"] for memory in json.loads(results[2])["memories"]]
    return Say("\n".join([*results[:2], *policies[:1]]))


def analyst(task: str, results: list[str]) -> Say:
    tools = ["total_sales", "late_orders", "wrong_charges"]
    if len(results) < len(tools):
        return _use(tools[len(results)])
    total, *lists = map(json.loads, results)
    late, wrong = (", ".join(map(str, orders)) or "none" for orders in lists)
    return Say(
        f"{total['orders']} orders brought in {total['sales']}, led by {total['best']}.\n"
        f"Shipped late: {late}. Wrongly charged: {wrong}."
    )


def cashier(task: str, results: list[str]) -> Say:
    if not (order := _order_in(task)):
        return Say(FALLBACK.format('"Check order 1003" and "Refund order 1007"'))
    if not results:
        return _use("look_up_order", order=order)
    found = json.loads(results[0])
    if float(found["overpaid"]) <= 0:
        return Say(f"Order {order} ({found['product']}) was charged {found['charged']}, which is not too much.")
    if "refund" not in task:
        return Say(f"Order {order} was charged {found['charged']}, which is {found['overpaid']} too much.")
    return Say(results[1]) if len(results) > 1 else _use("refund", order=order, amount=found["overpaid"])


def _use(tool: str, **arguments: object) -> Say:
    return Say(calls=[call(tool, **arguments)])


def _order_in(task: str) -> int | None:
    return int(found[0]) if (found := re.search(r"\b\d{4}\b", task)) else None
