"""The life of the process: start, work, and hand the turns back."""

import logging
import signal
import socket
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from molecule_runtime.agent.card import agent_card
from molecule_runtime.kernel.ending import Failure, Reason, Stop
from molecule_runtime.runner.isolation import host as machine
from molecule_runtime.runner.isolation import protected
from molecule_runtime.runner.supervision.pool import Pool
from molecule_runtime.standalone import credentials
from molecule_runtime.standalone.configuration import Configuration, Sources
from molecule_runtime.standalone.heartbeat import Heartbeat
from molecule_runtime.standalone.platform import Platform, Refusal
from molecule_runtime.standalone.preflight import check_agent
from molecule_runtime.standalone.turns import Turns

logger = logging.getLogger(__name__)

WATCH_EVERY_S = 1
REPORT_ENDING_S = 10  # beyond a turn's grace, for its ending to reach the platform
DEFAULT_PORT = 8000
LOOPBACK = ("localhost", "127.0.0.1", "::1")


class Process:
    def __init__(
        self, platform: Platform, sources: Sources, url: str, token_file: Path, env: Mapping[str, str]
    ) -> None:
        self.platform, self.url, self.token_file, self.env = platform, url, token_file, env
        protected.add(token_file)
        protected.add_keys(filter(None, map(env.get, ("ADMIN_TOKEN", "WORKSPACE_TOKEN"))), folders=["."])
        self.pool = Pool(on_wedge=lambda _, reason: self.heartbeat.report_wedge(reason))
        self.configuration = Configuration(sources, platform, self.pool, env)
        self.heartbeat = Heartbeat(self.configuration)
        self.turns = Turns(self.configuration, self.heartbeat)
        self.signalled = False
        self.fatal_refusal: Refusal | None = None

    def run(self) -> None:
        """Work until a signal comes. Raises `Failure` if the agent cannot start, or may not go on."""
        try:
            self._start()
            while not (self.signalled or self.fatal_refusal):
                time.sleep(0.1)
            self._stop()
        finally:
            self.pool.close()
        if self.fatal_refusal:
            raise self.fatal_refusal

    def _start(self) -> None:
        """Load, register and start the threads. Attaching comes late, so that a broken copy displaces no good one."""
        listener = self._listen() if self.url else None
        if gap := machine.find().not_guarded:
            logger.warning("This machine cannot give guarded isolation. %s", gap)
        self._load()
        inbound_secret = self.platform.post("/registry/register", self._registration())["platform_inbound_secret"]
        self.heartbeat.beat()
        self.turns.attach()
        for signum in (signal.SIGTERM, signal.SIGINT):
            signal.signal(signum, self._on_signal)
        if listener:
            from molecule_runtime.standalone.server import Server  # an agent with no address need not load it

            server = Server(self.turns, self.url, inbound_secret)
            threading.Thread(target=server.serve, args=[listener], daemon=True).start()
        for job in (self.turns.poll, self.heartbeat.beat_when_due, self._reload):
            threading.Thread(target=self._repeat, args=[job], daemon=True).start()
        how = f"at {self.url}" if self.url else "by outbound connections alone"
        logger.info("%s is ready, and works %s.", self.configuration.spec.name, how)

    def _load(self) -> None:
        known = credentials.known_token(self.token_file, self.env)
        admin = self.env.get("ADMIN_TOKEN", "").strip()
        self.platform.token = known or credentials.first_token(
            self.platform, self.token_file, admin, self._registration()
        )
        try:
            self.configuration.start()
            credentials.keep_token(self.token_file, self.platform.token)  # only a file that exists can be hidden
            check_agent(self.pool, self.configuration.profile)
        except Refusal as refusal:
            source = "WORKSPACE_TOKEN" if self.env.get("WORKSPACE_TOKEN") else f"the token in {self.token_file}"
            raise Failure(f"The platform refused {source}: {refusal}") from None
        except Failure as failure:
            if not (known or admin):  # to get its token it had to register, and so the workspace is online
                self.turns.attach()
                self.turns.detach()
            raise Failure(f"Preflight failed. {failure}") from None

    def _listen(self) -> socket.socket:
        a2a = self.configuration.spec.a2a
        named = urlsplit(self.url).hostname
        host, port = str(a2a.get("host") or (named if named in LOOPBACK else "0.0.0.0")), a2a.get("port", DEFAULT_PORT)
        if type(port) is not int or not 1 <= port <= 65535:
            raise Failure(f"a2a.port must be a number from 1 to 65535, not {port!r}.")
        try:
            return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        except OSError as error:
            raise Failure(f"The agent cannot listen on {host}:{port}: {error.strerror}.") from None

    def _registration(self) -> dict[str, Any]:
        return {
            "id": self.platform.workspace_id,
            "url": self.url,
            "delivery_mode": "push" if self.url else "poll",
            "agent_card": agent_card(self.configuration.spec, self.url),
        }

    def _reload(self) -> None:
        time.sleep(WATCH_EVERY_S)
        self.pool.reap({self.platform.workspace_id: self.configuration.profile.revision})
        try:
            if not self.configuration.reload():
                return
        except Failure as failure:
            why = f"An edit is not in use; the last good version runs. {failure}"
            logger.warning("%s", why)
            line = {"activity_type": "error", "method": "reload", "status": "error", "summary": why}
            self.platform.post(f"{self.platform.workspace}/activity", line)
            return
        self.heartbeat.due.set()
        self.platform.post("/registry/update-card", self._registration())
        logger.info("The edited configuration is in use.")

    def _repeat(self, job: Callable[[], None]) -> None:
        while not self.turns.closing:
            try:
                job()
            except Stop:
                return
            except Exception as error:
                if isinstance(error, Refusal) and error.fatal:
                    self.fatal_refusal = self.fatal_refusal or error
                    return
                logger.exception("%s failed, and is tried again.", job.__qualname__)
                time.sleep(WATCH_EVERY_S)

    def _on_signal(self, signum: int, frame: object) -> None:
        self.signalled = True
        signal.signal(signum, signal.SIG_DFL)  # a second one ends the process, and its runners with it

    def _stop(self) -> None:
        grace = self.configuration.spec.runtime_config.stop_grace_seconds
        self.platform.give_up_at = time.monotonic() + grace
        self.heartbeat.stop()
        if self.fatal_refusal:
            self.turns.close(Stop(Reason.LEASE_LOST, str(self.fatal_refusal)))
        else:
            self.turns.detach()  # first, or what is handed back would be handed out again
            self.turns.close(Stop(Reason.SHUTDOWN, "its agent was shut down"))
        self.turns.join(time.monotonic() + grace + REPORT_ENDING_S)
