"""Makes a compiled graph of whatever an entrypoint names, in all the forms that LangGraph's server takes."""

import inspect
from contextlib import AbstractAsyncContextManager, AbstractContextManager, AsyncExitStack, suppress
from functools import partial
from typing import Any, get_args, get_type_hints

from langgraph.graph import StateGraph
from langgraph.pregel import Pregel
from langgraph_sdk.runtime import _ExecutionRuntime

from molecule_runtime.adapters.frameworks.drivers.langgraph import classic, context, installed
from molecule_runtime.adapters.frameworks.entrypoint import Entrypoint
from molecule_runtime.adapters.frameworks.steps import Offers
from molecule_runtime.kernel.ending import Misdeployed
from molecule_runtime.tools.threads import on_own_thread


def load(entrypoint: Entrypoint) -> Any:
    installed.pretend(entrypoint.spec)
    classic.restore()
    return entrypoint.load()


async def build(entrypoint: Entrypoint, offers: Offers, config: Any, store: Any, opened: AsyncExitStack) -> Any:
    """Return the graph. If its factory is a context manager, that stays open as long as `opened`."""
    found = await on_own_thread(lambda: load(entrypoint))  # a module may call `asyncio.run`
    if callable(found) and not isinstance(found, Pregel | StateGraph):
        if entrypoint.spec.project:  # it was not written for us, so `model="gpt-4o"` asks for no model of ours
            offers = {name: offer for name, offer in offers.items() if name not in _with_defaults(found)}
        found = entrypoint.call(found, _of_the_server(found, entrypoint, config, store) | offers)
        found = await found if inspect.isawaitable(found) else found
    if isinstance(found, AbstractAsyncContextManager):
        found = await opened.enter_async_context(found)
    elif isinstance(found, AbstractContextManager):
        found = opened.enter_context(found)
    if not isinstance(found, Pregel | StateGraph):
        raise Misdeployed(f"The entrypoint {entrypoint.name} must be or return a graph, not a {type(found).__name__}.")
    return found.compile() if isinstance(found, StateGraph) else found


def _with_defaults(factory: Any) -> list[str]:
    return [each.name for each in inspect.signature(factory).parameters.values() if each.default is not each.empty]


def _of_the_server(factory: Any, entrypoint: Entrypoint, config: Any, store: Any) -> Offers:
    """Offer the config and the runtime to the parameters that ask for them, by their types or their names."""
    parameters = [p for p in inspect.signature(factory).parameters.values() if not str(p).startswith("*")]
    hints: dict[str, Any] = {}
    with suppress(NameError, TypeError):
        hints = get_type_hints(factory)

    def runtime(name: str) -> Any:
        schema = next((kind for kind in get_args(hints.get(name)) if context.fields(kind)), None)
        made = context.make(schema, context.given_in(entrypoint.spec))
        return _ExecutionRuntime(access_context="threads.create_run", store=store, context=made)

    offers: Offers = {}
    for each in parameters:
        is_required = entrypoint.spec.project and each.default is each.empty
        if "Runtime" in str(each.annotation) or each.name == "runtime":
            offers[each.name] = partial(runtime, each.name)
        elif "RunnableConfig" in str(each.annotation) or each.name == "config" or is_required:
            offers[each.name] = lambda: config
    return offers
