"""An agent made of nothing but `a2a-sdk`, speaking one version."""

import asyncio
import socket
import threading
from contextlib import contextmanager

import uvicorn
from a2a.helpers import new_task_from_user_message
from a2a.server.agent_execution import AgentExecutor
from a2a.server.request_handlers import DefaultRequestHandler
from a2a.server.routes import create_agent_card_routes, create_jsonrpc_routes
from a2a.server.tasks import InMemoryTaskStore, TaskUpdater
from a2a.types import AgentCapabilities, AgentCard, AgentInterface, Part
from starlette.applications import Starlette


class Shouter(AgentExecutor):
    """Answers in capitals. It asks back at `ask`, and at `wait` works until `released` is set."""

    def __init__(self):
        self.heard, self.cancelled, self.released = [], [], threading.Event()

    async def execute(self, context, event_queue):
        if not context.current_task:
            await event_queue.enqueue_event(new_task_from_user_message(context.message))
        updater = TaskUpdater(event_queue, context.task_id, context.context_id)
        self.heard.append(text := context.get_user_input())
        if text == "ask":
            await updater.requires_input(updater.new_agent_message([Part(text="Shout what?")]))
            return
        await updater.start_work()
        while text == "wait" and not self.released.is_set():  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        await updater.add_artifact([Part(text=text.upper())])
        await updater.complete()

    async def cancel(self, context, event_queue):
        self.cancelled.append(context.task_id)
        await TaskUpdater(event_queue, context.task_id, context.context_id).cancel()


@contextmanager
def stock_server():
    listener, agent = socket.create_server(("127.0.0.1", 0)), Shouter()
    agent.url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    interface = AgentInterface(url=f"{agent.url}/rpc", protocol_binding="JSONRPC", protocol_version="1.0")
    card = AgentCard(name="shouter", supported_interfaces=[interface], capabilities=AgentCapabilities(streaming=True))
    handler = DefaultRequestHandler(agent, InMemoryTaskStore(), card)
    app = Starlette(routes=[*create_agent_card_routes(card), *create_jsonrpc_routes(handler, "/rpc")])
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, lifespan="off", timeout_graceful_shutdown=1))
    thread = threading.Thread(target=server.run, args=[[listener]], daemon=True)
    thread.start()
    try:
        yield agent
    finally:
        server.should_exit = True
        agent.released.set()
        thread.join(10)
