"""The part of preflight that runs agent code, in processes that can be killed."""

from typing import Any

from molecule_runtime.adapters import registry
from molecule_runtime.kernel.ending import Reason, Stop
from molecule_runtime.kernel.request import Request
from molecule_runtime.runner.remote import Assignment
from molecule_runtime.runner.supervision.handles import Profile
from molecule_runtime.runner.supervision.pool import Pool
from molecule_runtime.runner.supervision.supervisor import supervise
from molecule_runtime.tools.trial import try_tools


class Doorstep:
    """A host that ends a turn at its first question, which comes once the agent has loaded and before it runs."""

    def perform(self, op: str, args: dict[str, Any]) -> Any:
        raise Stop(Reason.SHUTDOWN)

    def wants_stop(self) -> None: ...

    def before_wait(self) -> None: ...


def try_agent(pool: Pool, profile: Profile) -> str:
    """Why the agent does not load on this machine, or "" if it does."""
    spec = profile.spec
    if not spec.runtime_config.adapter_module:
        if spec.runtime == "external":
            return "The runtime in config.yaml must say what runs the agent here, such as builtin, and not external."
        if not registry.adapter_for(spec.runtime).installed():
            return f"The runtime {spec.runtime} is not installed: {registry.install_command(spec.runtime)}"
    pool.warm(spec.runtime)
    if failure := try_tools(spec.skills, profile.secrets):
        return failure
    ending = supervise(pool, profile, Assignment(request=Request(task="preflight"), budgeted=True), Doorstep())
    return "" if ending.reason is Reason.SHUTDOWN else ending.detail or ending.reason
