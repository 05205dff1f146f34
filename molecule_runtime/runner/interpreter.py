"""Moves a runner, once it is confined, into its agent's own environment.

No template runs there: an environment's packages and .pth files are agent code, and a template is not confined.

python -m molecule_runtime.runner.interpreter CONTROL_FD WORKDIRS
"""

import os
import site
import socket
import sys
import sysconfig
from pathlib import Path

from molecule_runtime.runner import serving

OF_EVERY_ENVIRONMENT = {"_virtualenv", "_distutils_hack"}


def take_up(python: str, control: int, workdirs: Path) -> None:
    """Go on as the interpreter `python` would. Does not return if that takes a new process image."""
    scripts = Path(python).parent
    os.environ["PATH"] = os.pathsep.join([str(scripts), os.environ["PATH"]])
    if not Path(python).samefile(sys.executable):  # a script that stands for the worker's own interpreter
        return
    packages = sysconfig.get_path("purelib", "venv", {"base": str(scripts.parent)})
    if _replaces_what_is_loaded(Path(packages)):
        os.set_inheritable(control, True)
        os.execv(python, [python, "-P", "-m", __name__, str(control), str(workdirs)])
    of_worker = [entry for entry in sys.path if entry in (*site.getsitepackages(), str(Path(__file__).parents[2]))]
    sys.path[:] = [*(entry for entry in sys.path if entry not in of_worker), packages]
    site.addsitedir(packages)  # its .pth files put the worker's packages behind its own
    sys.executable, sys.prefix, sys.exec_prefix = python, str(scripts.parent), str(scripts.parent)


def _replaces_what_is_loaded(packages: Path) -> bool:
    modules = {entry.name.partition(".")[0] for entry in packages.iterdir() if entry.suffix in ("", ".py", ".so")}
    return not (modules - OF_EVERY_ENVIRONMENT).isdisjoint(sys.modules)


if __name__ == "__main__":
    os.set_inheritable(int(sys.argv[1]), False)
    serving.main(socket.socket(fileno=int(sys.argv[1])), Path(sys.argv[2]))
elif __name__ == "__mp_main__":  # as in `template`
    sys.dont_write_bytecode = True
