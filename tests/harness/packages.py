"""Packages that a test makes, and an index that serves them on loopback."""

import base64
import inspect
import textwrap
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from tests.harness.folders import write


def wheel(folder, name, version, requires=(), files=None):
    """Write a wheel whose module has a `VERSION` and a `main`, which is also its script."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    path, info = Path(folder, f"{name}-{version}-py3-none-any.whl"), f"{name}-{version}.dist-info"
    needs = "".join(f"Requires-Dist: {need}\n" for need in requires)
    contents = {
        f"{info}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{needs}",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/entry_points.txt": f"[console_scripts]\n{name}-version = {name}:main\n",
        **(files or {f"{name}/__init__.py": f"VERSION = {version!r}\ndef main(): print(VERSION)\n"}),
    }
    with zipfile.ZipFile(path, "w") as archive:
        for file, text in contents.items():
            archive.writestr(file, text)
        archive.writestr(f"{info}/RECORD", "".join(f"{file},,\n" for file in [*contents, f"{info}/RECORD"]))
    return path


def source_package(folder, name, setup="", requires=()):
    """Write a package that needs no other to be built. `setup` runs in its build; the `found` that it sets is kept."""
    backend = f"""import os, time, zipfile
from pathlib import Path
{inspect.getsource(wheel)}
def build_wheel(folder, config_settings=None, metadata_directory=None):
    found = None
    Path("left-by-the-build").touch()
{textwrap.indent(textwrap.dedent(setup), "    ")}
    code = f"FOUND = {{found!r}}\\n" + Path("module.py").read_text()
    return wheel(folder, {name!r}, "1", {requires!r}, {{"{name}.py": code}}).name
build_editable = build_wheel
"""
    project = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
    return write(folder, {"pyproject.toml": project, "backend.py": backend.encode(), "module.py": "VERSION = '1'"})


class Index(ThreadingHTTPServer):
    """Answers with `status` if that is set, only to `user:password` if that is, and only while `open` is set."""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), partial(_Handler, directory=folder))
        self.folder, self.url = folder, f"http://127.0.0.1:{self.server_port}"
        self.asked, self.status, self.credentials = [], 0, ""
        self.open = threading.Event()
        self.open.set()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def add(self, name, version, *requires, files=None):
        return wheel(self.folder / name.replace("_", "-"), name, version, requires, files)

    def close(self):
        self.open.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        pass  # a build that was killed has hung up


class _Handler(SimpleHTTPRequestHandler):
    def send_head(self):
        index = self.server
        index.asked.append(self.path)
        index.open.wait(120)
        known = f"Basic {base64.b64encode(index.credentials.encode()).decode()}"
        if status := index.status or (index.credentials and self.headers["Authorization"] != known and 401):
            return self.send_error(status)
        return super().send_head()

    def log_message(self, *_):
        pass
