"""Shows the right spelling to code that has guessed another."""

import re

from molecule_runtime.kernel.ending import describe

STEP = 'Put @step on a function and call that, or write step("name", function, *args).'
AWAIT = 'Await a step only if its function is async, as in await step("name", async_function, *args).'
OFFERS = (
    "The entrypoint gets the task's text, and tools and a model if it takes them: def main(task, tools, model). "
    'It then calls tools.call("name", **arguments) and model.ask("text"), or awaits acall and aask.'
)
_BY_PATTERN = {
    r"'molecule_runtime[.']|'(CallContext|Model|Tools)' object": OFFERS,
    r"'str' object has no attribute '(task|text|step|tools|model)'": OFFERS,
    r"object function can't|['\"](function|method)['\"]": STEP,
    r"can't be used in 'await'|can't be awaited": AWAIT,
}


def for_error(error: BaseException | None) -> str:
    """Return what to write in place of the code that raised this error, if it looks like a wrong guess."""
    if not isinstance(error, TypeError | AttributeError | ImportError):
        return ""
    return next((hint for pattern, hint in _BY_PATTERN.items() if re.search(pattern, describe(error))), "")


def uncalled(name: str) -> str:
    return f'step({name}) only made {name} a step, and it was never called. To run it, write step("{name}", {name}).'
