"""Agents that work on files: each runs a list of shell commands, one to a step, and answers with the last output."""

import json

import pytest

from molecule_runtime.scripted import Say, call

SHELL = '''
@tool
def sh(command: str) -> str:
    """Run a command."""
    note(command)
    return subprocess.run(command, shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout
'''
KILL = "kill -9 $PPID"


def commands(*lines):
    """The task that makes such an agent run these."""
    return json.dumps(lines)


def run_commands(asked):
    start = max(n for n, message in enumerate(asked.messages) if message.role == "user" and '["' in message.text)
    task = asked.messages[start].text
    lines, _ = json.JSONDecoder().raw_decode(task[task.rindex('["') :])
    results = [message.text for message in asked.messages[start:] if message.role == "tool"]
    if len(results) < len(lines):
        return Say(calls=[call("sh", command=lines[len(results)])])
    return results[-1].strip() or "nothing"


@pytest.fixture
def make_shell_agent(make_agent):
    return lambda **fields: make_agent(run_commands, tools=SHELL, **fields)
