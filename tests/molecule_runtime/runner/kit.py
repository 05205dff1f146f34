"""An agent that runs its task as code, and a host that keeps what it is told in memory."""

import threading

import psutil

from tests.harness import wait_until

ADAPTER = '''
import asyncio, ctypes, os, signal, subprocess, sys, threading, time
from molecule_runtime.adapters import base
from molecule_runtime.runtime_wedge import clear_wedge, mark_wedged

STUBBORN = """
import os, signal, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
if os.fork() == 0:
    os.setsid()
    if os.fork():
        os._exit(0)
os.write(1, str(os.getpid()).encode() + bytes([10]))  # in one write, or the two could interleave
time.sleep(120)
"""

def stubborn_descendants():
    child = subprocess.Popen([sys.executable, "-Sc", STUBBORN], stdout=subprocess.PIPE)
    return [int(child.stdout.readline()), int(child.stdout.readline())]

class Adapter(base.Adapter):
    async def run(self, run):
        scope = dict(globals(), run=run)
        exec(run.task, scope)
        return str(await scope["act"]())
'''
ANNOUNCE = "await run.event('up', pids=[os.getpid(), *stubborn_descendants()]); await asyncio.sleep(0)\n"


def until_exists(path):
    """A line of a task that waits for the test."""
    return f"while not os.path.exists({str(path)!r}): await asyncio.sleep(0.01)\n"


def suspended(pid):
    return psutil.Process(pid).status() == psutil.STATUS_STOPPED


class Host:
    """An event with `blocks=True` keeps the supervisor waiting, as a silent database would, until `unblocked`."""

    def __init__(self):
        self.events = []
        self.stop = None
        self.unblocked = threading.Event()

    def perform(self, op, args):
        if op == "event":
            self.events.append(args["payload"])
            if args["payload"].get("blocks"):
                self.unblocked.wait(60)
        return {}

    def wants_stop(self):
        return self.stop

    def before_wait(self):
        pass

    @property
    def pids(self):
        return wait_until(lambda: self.events)[0]["pids"]
