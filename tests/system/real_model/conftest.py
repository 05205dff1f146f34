import pytest

from tests.harness.commands import Shell
from tests.harness.fleet import Handle
from tests.system.real_model.assistant import ADDRESSES, Assistant
from tests.system.real_model.llama import PROGRAM, WEIGHTS, LlamaServer


@pytest.fixture(scope="session")
def shell(tmp_path_factory):
    shell = Shell(tmp_path_factory.mktemp("home"))
    yield shell
    shell.close()


@pytest.fixture(scope="session")
def llama(shell):
    if not (PROGRAM.exists() and WEIGHTS.exists()):
        pytest.fail("llama.cpp or the model is not installed; run `make test-real-model`.")
    shell.handles.append(server := Handle(LlamaServer(shell.home)))
    return server.wait_ready()


@pytest.fixture(scope="session")
def up(shell):
    return shell.up(shell.home / "data", MOLECULE_WARM_RUNTIMES="builtin", MOLECULE_LEASE_S="3")


@pytest.fixture(params=ADDRESSES)
def assistant(request, llama, up, tmp_path):
    assistant = Assistant(up.client, tmp_path, request.param, llama.child.url)
    yield assistant
    # What a failed test has left must not keep the server from the next.
    up.client.delete(f"/workspaces/{assistant.id}")
    llama.thaw()
