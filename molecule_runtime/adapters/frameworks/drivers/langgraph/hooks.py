"""Makes a step of every LangChain model call and tool call in a graph, whoever built the model or the tool."""

from collections.abc import AsyncIterator, Iterator
from contextvars import ContextVar
from typing import Any

from langchain_core.language_models import BaseChatModel
from langchain_core.load import Serializable
from langchain_core.messages import AIMessage, HumanMessage, ToolMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_core.runnables import ensure_config
from langchain_core.tools import BaseTool, ToolException
from langgraph._internal._constants import CONFIG_KEY_SEND
from langgraph.errors import GraphBubbleUp
from langgraph.prebuilt import ToolNode
from langgraph.pregel import _runner
from pydantic_core import to_jsonable_python

from molecule_runtime.adapters.frameworks import replies
from molecule_runtime.adapters.frameworks.drivers.langgraph import handled, models
from molecule_runtime.adapters.frameworks.drivers.langgraph.saver import JournalSaver
from molecule_runtime.adapters.frameworks.loops import Awaited
from molecule_runtime.adapters.frameworks.patching import hook, hook_pair
from molecule_runtime.adapters.frameworks.steps import Steps, as_json
from molecule_runtime.kernel import Stop
from molecule_runtime.kernel.transcript import Call, Reply, Result

saver: ContextVar[JournalSaver] = ContextVar("saver")


class PlatformTool(BaseTool):
    """One of the workspace's or the platform's tools, which the hooks hand to the kernel."""

    def _run(self, **arguments: Any) -> str:
        raise ToolException(f"{self.name} works only within the turn that it was given to.")


@hook(BaseChatModel, "stream")
def _stream(steps: Steps, original: Any, model: Any, *args: Any, **kwargs: Any) -> Iterator[Any]:
    """Give the reply in one piece, as for a model that cannot stream: no part is acted on before it is stored."""
    yield model.invoke(*args, **kwargs)


@hook(BaseChatModel, "astream")
async def _astream(steps: Steps, original: Any, model: Any, *args: Any, **kwargs: Any) -> AsyncIterator[Any]:
    yield await model.ainvoke(*args, **kwargs)


@hook(ToolNode, "_validate_tool_call")
def _validate(steps: Steps, original: Any, node: Any, asked: Any) -> Any:
    if not (refusal := original(node, asked)) or not asked["id"]:
        return refusal
    call = Call(id=asked["id"], name=asked["name"], arguments=as_json(asked["args"]))
    return _output(steps.block_on(steps.decline(call, refusal.text)), call.id)


@hook(_runner, "arun_with_retry")
async def _node(steps: Steps, original: Any, task: Any, *args: Any, **kwargs: Any) -> Any:
    """Turn a node's `Stop` into LangGraph's own exception, the only one that lets the nodes beside it finish.

    A node that has swallowed a stop or a model's fault is stopped too, before what it made is stored.
    """
    try:
        outcome = await original(task, *args, **kwargs)
        await steps.on_kernel_loop(steps.check_lane(_answers_for(task)))
        return outcome
    except Stop as stop:
        in_subgraph, is_function = "|" in task.config["configurable"]["checkpoint_ns"], task.path[-1] is True
        if in_subgraph or is_function:  # the user's code awaits it, and might catch an ordinary exception
            raise
        raise GraphBubbleUp(str(stop)) from None


@hook(_runner, "run_with_retry")
def _blocking_node(steps: Steps, original: Any, task: Any, *args: Any, **kwargs: Any) -> Any:
    outcome = original(task, *args, **kwargs)
    steps.block_on(steps.check_lane(_answers_for(task)))
    return outcome


def _answers_for(task: Any) -> str:
    """Name the lane whose faults a node may have swallowed: its own, or for an error handler its graph's."""
    lane: str = task.config["configurable"]["checkpoint_ns"]
    return lane.rpartition("|")[0] if "error_handler__" in task.name else lane


@hook(Serializable, "__init__")
def _make_model(steps: Steps, original: Any, model: Any, /, *args: Any, **kwargs: Any) -> None:
    """Note that a node could not make its model for want of a key."""
    try:
        original(model, *args, **kwargs)
    except Exception as error:
        if isinstance(model, BaseChatModel) and (lane := ensure_config()["configurable"].get("checkpoint_ns")):
            steps.note_error(steps.asked(lane, "", type(model).__name__), error)
        raise


@hook_pair(BaseChatModel, "_generate_with_cache", "_agenerate_with_cache")
async def _call_model(steps: Steps, original: Awaited, model: Any, messages: list[Any], **kwargs: Any) -> ChatResult:
    live: list[ChatResult] = []

    async def generate(nudge: str) -> Reply:
        live[:] = [await original(model, [*messages, HumanMessage(nudge)] if nudge else messages, **kwargs)]
        return _reply(live[0].generations[0].message, model._get_ls_params())

    await handled.record(steps, messages)
    name = model._get_ls_params().get("ls_model_name") or type(model).__name__
    reply = await steps.call_model(_lane(), [message.content for message in messages], generate, name=name)
    calls = [{"id": c.id, "name": c.name, "args": c.parsed or {}, "type": "tool_call"} for c in reply.calls]
    if live:
        live[0].generations[0].message.tool_calls = calls  # the kernel may have changed their ids
        return live[0]
    message = AIMessage(**{"content": reply.text, **reply.native["message"]}, tool_calls=calls)
    return ChatResult(generations=[ChatGeneration(message=message)])


def _reply(message: Any, model: dict[str, Any]) -> Reply:
    stored_anyway = {"type", "tool_calls", *(["content"] if isinstance(message.content, str) else [])}
    rest = {name: value for name, value in message if value and name not in stored_anyway}
    return Reply(
        text=message.text,
        calls=[Call(id=c["id"] or "", name=c["name"], arguments=as_json(c["args"])) for c in message.tool_calls],
        model=f"{model.get('ls_provider')}:{model['ls_model_name']}" if model.get("ls_model_name") else "",
        usage=models.usage(message),
        native={
            "message": to_jsonable_python(rest, bytes_mode="base64", fallback=str),
            replies.REASON: models.stop_reason(message, model.get("ls_provider", "")),
        },
    )


@hook_pair(BaseTool, "run", "arun")
async def _call_tool(steps: Steps, original: Awaited, tool: Any, tool_input: Any, *args: Any, **kwargs: Any) -> Any:
    asked_id = kwargs.get("tool_call_id")
    arguments = tool._filter_injected_args(tool_input) if isinstance(tool_input, dict) else {"input": tool_input}
    call = Call(id=asked_id or "", name=tool.name, arguments=as_json(arguments))
    if isinstance(tool, PlatformTool):
        return _output(await steps.call_tool(call, _lane()), asked_id)

    config, send, writes = _watch_writes(kwargs.pop("config", None))
    outputs: list[Any] = []
    errors: list[Exception] = []

    async def invoke(call_id: str) -> Any:
        try:
            outputs.append(output := await original(tool, tool_input, *args, config=config, **kwargs))
        except Exception as error:
            errors.append(error)
            raise
        await saver.get().store({"call": call_id, "output": _put_output(output, writes)})
        return _text(output)

    options = {k: v for k, v in (tool.metadata or {}).items() if k in ("idempotent", "timeout", "needs_approval")}
    if tool.name == "task" and getattr(getattr(tool, "func", None), "__module__", "").startswith("deepagents."):
        options["idempotent"] = True  # it only runs a sub-agent, whose own steps are durable
    result = await steps.call_own_tool(call, _lane(), invoke, **options)
    if errors:
        raise errors[0]
    if outputs:
        return outputs[0]
    if result.status != "ok" or (kept := saver.get().outputs.get(result.id)) is None:
        return _output(result, asked_id)
    output, written = saver.get().values.get(kept)
    if written:
        send([tuple(write) for write in written])
    return output


def _watch_writes(given: Any) -> tuple[Any, Any, list[Any]]:
    """Collect what a tool writes to the graph's state directly, as the file tools of DeepAgents do."""
    config, writes = ensure_config(given), []

    def note(more: list[Any]) -> None:
        writes.extend(more)
        send(more)

    if send := config["configurable"].get(CONFIG_KEY_SEND):
        config["configurable"] = config["configurable"] | {CONFIG_KEY_SEND: note}
    return config, send, writes


def _put_output(output: Any, writes: list[Any]) -> Any:
    try:
        return saver.get().put_value([output, writes])
    except TypeError:  # an object that cannot be stored: a later turn gets its text
        return None


def _text(output: Any) -> Any:
    update = getattr(output, "update", None)  # of a Command
    for message in update.get("messages", ()) if isinstance(update, dict) else [output]:
        if isinstance(message, ToolMessage):
            return message.text
    return output


def _output(result: Result, call_id: str | None) -> Any:
    if call_id:
        status = "success" if result.status == "ok" else "error"
        return ToolMessage(result.content, tool_call_id=call_id, name=result.name, status=status)
    if result.status != "ok":
        raise ToolException(f"{result.name}: {result.content}")
    return result.content


def _lane() -> str:
    """Name the running node. The name ends in its task's id, which follows from the stored checkpoint before it."""
    lane: str = ensure_config()["configurable"].get("checkpoint_ns", "")
    saver.get().counted.add(lane.rpartition(":")[2])
    return lane
