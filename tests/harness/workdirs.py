"""Agents that work on files: each runs a list of shell commands, one to a step, and answers with the last output."""

import json
import subprocess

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


@pytest.fixture
def repo(tmp_path):
    """A git repository whose `file` says "one" on main, and "two" on the branch `next` and in a pull request."""
    script = """
        git init -qb main; mkdir node_modules; echo vendored > node_modules/lib; echo one > file
        git add .; git commit -qm first; git checkout -qb next; echo two > file; git commit -qam second
        git update-ref refs/pull/1/head HEAD; git checkout -q main
    """
    author = {f"GIT_{role}_{part}": "test" for role in ("AUTHOR", "COMMITTER") for part in ("NAME", "EMAIL")}
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env={"PATH": "/usr/bin:/bin", **author}, check=True)
    return tmp_path
