"""Finds the interpreter of a turn: that of its agent's environment, which is built if this machine lacks it."""

import hashlib
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from molecule_runtime.adapters import registry
from molecule_runtime.config import Files
from molecule_runtime.config.requirements import read_requirements
from molecule_runtime.kernel.ending import Cause, Failure, Mendable, Unavailable
from molecule_runtime.models import providers
from molecule_runtime.runner.environments import building, store, worker_packages
from molecule_runtime.runner.environments.builder import Order
from molecule_runtime.runner.environments.building import Follower
from molecule_runtime.runner.environments.store import Environment, Failed, Ready
from molecule_runtime.spec import AgentSpec

PRUNE_EVERY_S = 3600
OPT_OUT = "To run on the worker's packages instead, set runtime_config.own_packages to false."

_orders: dict[str, tuple[AgentSpec, Mapping[str, str], Order]] = {}  # by workspace: its last, and what that was made of
_pruned_at = -float("inf")


@contextmanager
def interpreter(workspace: str, spec: AgentSpec, secrets: Mapping[str, str], follower: Follower) -> Iterator[str]:
    """Yield the path of the agent's Python, and keep it from removal. Raises `Mendable` or `Unavailable`."""
    order = _order_of(workspace, spec, secrets)
    parts = (worker_packages.fingerprint(), order.model_dump(exclude={"folder"}))
    environment = Environment(hashlib.sha256(repr(parts).encode()).hexdigest()[:24])
    with ExitStack() as held:
        try:
            held.enter_context(environment.in_use())
            outcome = environment.ready() or _build_or_wait(environment, order, follower)
        except OSError as error:
            outcome = Failed(why=f"{error}.")
        if isinstance(outcome, Failed):
            raise _fault(environment, outcome)
        # A command runs no Python of the agent's in the runner, so the two can have different packages.
        if outcome.conflict and (spec.runtime != "command" or registry.adapter_module(spec, secrets)):
            raise _fault(environment, Failed(why=f"No runner can run on them: {outcome.conflict}"))
        _prune_when_due()
        yield str(
            environment.folder / outcome.venv / "bin" / (worker_packages.PYTHON if outcome.conflict else "python")
        )


def _order_of(workspace: str, spec: AgentSpec, secrets: Mapping[str, str]) -> Order:
    if (last := _orders.get(workspace)) and last[:2] == (spec, secrets):
        return last[2]
    wanted = read_requirements(folder := Path(spec.config_path).resolve(), Files())
    if wanted.problem or not (wanted.digest or folder.is_dir()):
        why = wanted.problem or f"The folder {folder} is not on this machine."
        fault = Mendable(f"The agent's packages could not be installed. {why}\n{OPT_OUT}")
        fault.cause = Cause(local=True)
        raise fault
    order = Order(
        folder=folder,
        digest=wanted.digest,
        secrets={name: secrets[name] for name in sorted(wanted.variables) if name in secrets},
        of_runtime=sorted({*map(str, worker_packages.of_extras(wanted.extras)), *_of_runtime(spec)}),
        of_models=sorted(map(str, worker_packages.of_extras(_lacking_sdks(spec)))),
    )
    if wanted.digest == spec.requirements:  # or else the folder has been edited, and may be again
        _orders[workspace] = spec, secrets, order
    return order


def _of_runtime(spec: AgentSpec) -> list[str]:
    """List the packages of the runtime's extra. One that the worker can do without is not added."""
    needs = worker_packages.of_extras([spec.runtime])
    if spec.runtime == "pydantic-ai":  # its extra is empty, since it is the platform's model layer
        needs = [need for need in worker_packages.of_a_runner() if need.name == "pydantic-ai-slim"]
    if spec.runtime_config.adapter_module or not needs:
        return []
    installed = spec.runtime in registry.installed()
    return [str(need) for need in needs if not installed or worker_packages.has(need)]


def _lacking_sdks(spec: AgentSpec) -> set[str]:
    fallbacks = getattr(spec.runtime_config, "fallback_models", [])
    models = [spec.model, *(phase.model for phase in spec.phases), *(entry.model for entry in spec.palette)]
    names = {providers.provider_of(str(model)) for model in models + (fallbacks if isinstance(fallbacks, list) else [])}
    return {name for name in names if not providers.has_sdk(name)}


def _build_or_wait(environment: Environment, order: Order, follower: Follower) -> Ready | Failed:
    """Build it, or take the outcome of whoever is building it. If that one gives up or dies, take over."""
    since, deadline, told = time.time(), time.monotonic() + 2 * building.time_limit(), False
    while time.monotonic() < deadline:
        with environment.right_to_build() as free:
            if free:
                return environment.ready() or environment.failed_since(since) or _build(environment, order, follower)
        if not told:
            follower.tell("Waiting for another turn that is installing the same packages")
            told = True
        follower.before_wait()
        time.sleep(building.TICK_S)
    return Failed(why="Another process on this machine has been installing them for too long.", passing=True)


def _build(environment: Environment, order: Order, follower: Follower) -> Ready | Failed:
    started = time.monotonic()
    follower.tell("Building the agent's environment with uv")
    with environment.attempt() as venv:
        environment.record(outcome := building.build(order, venv, follower))
    if isinstance(outcome, Ready):
        follower.tell(f"The environment is ready, after {time.monotonic() - started:.1f}s")
    return outcome


def _fault(environment: Environment, failed: Failed) -> Failure:
    fault: Unavailable | Mendable
    if failed.passing:
        fault = Unavailable(f"The agent's packages cannot be installed for now. {failed.why}")
    else:
        fault = Mendable(f"The agent's packages could not be installed. {failed.why}\n{OPT_OUT}")
    fault.cause = Cause(key=environment.key, local=True)
    return fault


def _prune_when_due() -> None:
    global _pruned_at
    if time.monotonic() - _pruned_at > PRUNE_EVERY_S:
        _pruned_at = time.monotonic()
        threading.Thread(target=store.prune, name="prune-environments", daemon=True).start()
