"""Checks that the agent can run here. Unlike `agent.preflight` alone, it loads the agent, in killable processes."""

from typing import Any

from molecule_runtime.adapters import registry
from molecule_runtime.agent.preflight import preflight
from molecule_runtime.kernel.ending import Failure, Reason, Stop
from molecule_runtime.kernel.request import Request
from molecule_runtime.runner.import_check import check_imports
from molecule_runtime.runner.remote import Assignment
from molecule_runtime.runner.supervision.handles import Profile
from molecule_runtime.runner.supervision.pool import Pool
from molecule_runtime.runner.supervision.supervisor import supervise


class StoppingHost:
    """A host that ends a turn at its first operation, which comes once the agent has loaded and before it runs."""

    def perform(self, op: str, args: dict[str, Any]) -> Any:
        raise Stop(Reason.SHUTDOWN)

    def wants_stop(self) -> None: ...

    def before_wait(self) -> None: ...


class LoadingHost(StoppingHost):
    """The host of a turn that only loads the agent. All that it is told is in the log already."""

    def perform(self, op: str, args: dict[str, Any]) -> None: ...


def check_agent(pool: Pool, profile: Profile) -> None:
    """Raise `Failure` with the cause if the agent cannot run on this machine."""
    if problem := " ".join(preflight(profile.spec, profile.secrets)) or _load_problem(pool, profile):
        raise Failure(problem)


def _load_problem(pool: Pool, profile: Profile) -> str:
    spec = profile.spec
    if not spec.runtime_config.adapter_module:
        if spec.runtime == "external":
            return "The runtime in config.yaml must say what runs the agent here, such as builtin, and not external."
        if not (spec.requirements or registry.adapter_for(spec.runtime).installed()):
            return f"The runtime {spec.runtime} is not installed: {registry.install_command(spec.runtime)}"
    if spec.requirements:  # its skills can be imported only in its own environment
        ending = supervise(pool, profile, Assignment(request=Request(task="preflight", load_only=True)), LoadingHost())
        return "" if ending.reason is Reason.OK else ending.detail or ending.reason
    pool.warm(spec.runtime)
    if failure := check_imports(spec, profile.secrets):
        return failure
    ending = supervise(pool, profile, Assignment(request=Request(task="preflight"), budgeted=True), StoppingHost())
    return "" if ending.reason is Reason.SHUTDOWN else ending.detail or ending.reason
