"""Has another process consulted before each `connect`, and refuses the sockets that leave a network namespace."""

import ctypes
import errno
import fcntl
import os
import struct
from typing import NamedTuple

from molecule_runtime.runner.isolation.linux.calls import call

LOAD, IF_EQUAL, IF_AT_LEAST, RETURN = 0x20, 0x15, 0x35, 0x06
NUMBER, PROCESSOR, FIRST_ARGUMENT = 0, 4, 16  # offsets in what a filter is given
ALLOW, CONSULT, REFUSE = 0x7FFF0000, 0x7FC00000, 0x00050000
IO_URING_SETUP, X32_CALLS, AF_VSOCK = 425, 0x40000000, 40
SET_MODE_FILTER, NEW_LISTENER, WAIT_KILLABLE = 1, 8, 32
RECEIVE, ANSWER, CONTINUE = 0xC0502100, 0xC0182101, 1


class Numbers(NamedTuple):
    processor: int
    seccomp: int
    socket: int
    connect: int


NUMBERS = {"x86_64": Numbers(0xC000003E, 317, 41, 42), "aarch64": Numbers(0xC00000B7, 277, 198, 203)}


class Attempt(NamedTuple):
    """A call of `connect`, which waits for its answer."""

    id: int
    thread: int
    descriptor: int
    address: int  # in its memory
    length: int


def watch_connections() -> int:
    """Install the filter, and return the descriptor on which attempts arrive."""
    if not (numbers := NUMBERS.get(os.uname().machine)):
        raise OSError(errno.ENOSYS, f"there is no seccomp filter for {os.uname().machine}")
    program = [  # an operation, how many lines to skip if it holds and if not, and its value
        (LOAD, 0, 0, PROCESSOR),
        (IF_EQUAL, 0, 9, numbers.processor),
        (LOAD, 0, 0, NUMBER),
        (IF_AT_LEAST, 7, 0, X32_CALLS),
        (IF_EQUAL, 6, 0, IO_URING_SETUP),
        (IF_EQUAL, 4, 0, numbers.connect),
        (IF_EQUAL, 0, 2, numbers.socket),
        (LOAD, 0, 0, FIRST_ARGUMENT),
        (IF_EQUAL, 2, 0, AF_VSOCK),
        (RETURN, 0, 0, ALLOW),
        (RETURN, 0, 0, CONSULT),
        (RETURN, 0, 0, REFUSE | errno.ENOSYS),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *line) for line in program))
    header = struct.pack("HP", len(program), ctypes.addressof(code))
    return call("syscall", numbers.seccomp, SET_MODE_FILTER, NEW_LISTENER | WAIT_KILLABLE, header)


def receive(listener: int) -> Attempt:
    fcntl.ioctl(listener, RECEIVE, received := bytearray(80))
    return Attempt(*struct.unpack_from("QI20xi4xQI", received))


def answer(listener: int, attempt: Attempt, error: int = 0) -> None:
    """Let the call go on, or have it fail with that error."""
    fcntl.ioctl(listener, ANSWER, struct.pack("QqiI", attempt.id, 0, -error, 0 if error else CONTINUE))
