"""Speaks just enough of Claude Code's protocols to misbehave: `fake_cli FOLDER`, where FOLDER/mode says how."""

import json
import os
import signal
import subprocess
import sys
import time
import urllib.request
from pathlib import Path


def install(folder, mode):
    """The `runtime_config` that runs it. Each process that it starts adds its id to FOLDER/pids."""
    (folder / "mode").write_text(mode)
    (folder / "pids").touch()
    (program := folder / "claude").write_text(f'#!/bin/sh\nexec "{sys.executable}" -IS "{__file__}" "{folder}"\n')
    program.chmod(0o755)
    return {"command": str(program)}


def pids(folder):
    return [int(pid) for pid in (folder / "pids").read_text().split()]


def post(path, body):
    headers = {"x-api-key": os.environ["ANTHROPIC_API_KEY"]}
    request = urllib.request.Request(os.environ["ANTHROPIC_BASE_URL"] + path, json.dumps(body).encode(), headers)
    with urllib.request.urlopen(request) as response:
        return response.read().decode()


def ask(messages):
    """The model's tool call, if it makes one."""
    model = os.environ["FAKE_MODEL"]
    tools = [{"name": "mcp__molecule__act"}]
    stream = post(
        "/v1/messages", {"model": model, "max_tokens": 9, "stream": True, "tools": tools, "messages": messages}
    )
    events = [json.loads(line[5:]) for line in stream.splitlines() if line.startswith("data:")]
    arguments = "".join(event.get("delta", {}).get("partial_json", "") for event in events)
    return arguments and events[1]["content_block"] | {"input": json.loads(arguments)}


def main(folder):
    mode, started = (folder / "mode").read_text(), [os.getpid()]
    if mode == "exits":
        sys.exit("No conversation found with session ID: 1234")
    if mode == "breeds":
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        script = "setsid sleep 120 >/dev/null & echo $!; exec sleep 120"
        child = subprocess.Popen(["sh", "-c", script], stdout=subprocess.PIPE)
        started += [child.pid, int(child.stdout.readline())]
    with (folder / "pids").open("a") as file:
        print(*started, file=file)
    if mode in ("mute", "breeds"):
        time.sleep(120)

    handshake = {"subtype": "success", "request_id": json.loads(input())["request_id"], "response": {}}
    print(json.dumps({"type": "control_response", "response": handshake}), flush=True)
    messages = [json.loads(input())["message"]]
    while use := ask(messages):
        called = {"id": 1, "method": "tools/call", "params": {"name": "act", "arguments": use["input"]}}
        content = json.loads(post("/mcp", called))["result"]["content"]
        result = {"type": "tool_result", "tool_use_id": use["id"], "content": content}
        messages += [{"role": "assistant", "content": [use]}, {"role": "user", "content": [result]}]
        while mode == "stalls" and len(messages) == 5:
            print(json.dumps({"type": "system", "subtype": "heartbeat"}), flush=True)
            time.sleep(0.2)
    if mode == "lingers":
        time.sleep(120)
    figures = dict.fromkeys(["duration_ms", "duration_api_ms", "num_turns"], 1)
    print(json.dumps({"type": "result", "subtype": "success", "is_error": False, "session_id": "1", **figures}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
