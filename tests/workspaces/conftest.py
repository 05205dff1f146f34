import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import uvicorn
from django.db import connection

from tests.harness.waiting import wait_until
from workspaces.infrastructure import sql


@pytest.fixture
def web(transactional_db, settings):
    """A client, with the admin token, of the real ASGI application, which a thread of this process serves."""
    from molecule.asgi import application

    settings.ALLOWED_HOSTS = ["127.0.0.1"]
    server = uvicorn.Server(uvicorn.Config(application, lifespan="off", log_config=None, timeout_graceful_shutdown=1))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        headers = {"Authorization": f"Bearer {settings.ADMIN_TOKEN}"}
        try:
            wait_until(lambda: server.started)
            with httpx.Client(base_url=address, headers=headers, timeout=30, trust_env=False) as client:
                yield client
        finally:
            server.should_exit = True
            thread.join()


@pytest.fixture
def meanwhile(transactional_db):
    """Runs a function on another thread, with a connection of its own, and returns its future."""

    def run(function, *args, **kwargs):
        try:
            return function(*args, **kwargs)
        finally:
            connection.close()

    with ThreadPoolExecutor(4) as threads:
        yield lambda *args, **kwargs: threads.submit(run, *args, **kwargs)


@pytest.fixture
def until_blocked():
    """Waits until another connection waits for a lock."""
    return lambda: wait_until(lambda: sql.execute("SELECT pid FROM pg_locks WHERE NOT granted"))
