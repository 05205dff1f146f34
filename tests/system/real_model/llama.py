"""llama.cpp's server with SmolLM2, as `make test-real-model` installs them."""

from pathlib import Path

import httpx

from molecule.stack.address import Address
from molecule.stack.supervision.child import Child
from tests.harness.fleet import ROOT, minimal_environment

PROGRAM = ROOT / ".venv-real-model" / "llama.cpp" / "bin" / "llama-server"
WEIGHTS = ROOT / ".venv-real-model" / "model.gguf"
TEMPLATE = Path(__file__).with_name("chat_template.jinja")
NAME = "smollm2"
WINDOW = 512  # tokens


class LlamaServer(Child):
    def __init__(self, home):
        address = Address.free()
        self.url = address.url
        argv = [
            *(PROGRAM, "--model", WEIGHTS, "--alias", NAME, "--chat-template-file", TEMPLATE),
            *("--host", address.host, "--port", address.port, "--offline", "--no-ui"),
            *("--ctx-size", WINDOW, "--parallel", 1, "--threads", 1, "--cache-ram", 256, "--temp", 0),
        ]
        super().__init__("llama-server", argv, minimal_environment(home), home)

    def is_ready(self):
        try:
            return httpx.get(f"{self.url}/health", trust_env=False).is_success
        except httpx.TransportError:
            return False
