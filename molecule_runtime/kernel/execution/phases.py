"""Pipelines: an agent's phases run one after another, each as a task of its own."""

from molecule_runtime.kernel.execution.run import Run
from molecule_runtime.kernel.request import Focus
from molecule_runtime.kernel.transcript import PhaseDone


async def run_phases(run: Run) -> str:
    """Run the phases in order and return the last output, going on from where earlier turns stopped."""
    request, output = run.request, ""
    for phase in run.spec.phases:
        done = {n: entry for n, entry in enumerate(run.journal.entries) if isinstance(entry, PhaseDone)}
        outputs = {entry.name: entry.output for entry in done.values()}
        if phase.name in outputs:
            output = outputs[phase.name]
            continue
        earlier = [f"## Output of the phase {name}\n{text}" for name, text in outputs.items()]
        task = "\n\n".join([request.task, *earlier, f"## Do now: the phase {phase.name}\n{phase.prompt}"])
        run.set_task(task, _narrow(request.focus, phase.model, phase.tools), first_entry=max(done, default=-1) + 1)
        await run.check()
        output = await run.agent.run(run)
        if run.stop and not run.may_answer:
            raise run.stop
        output = (await run.journal.add(PhaseDone(name=phase.name, output=output))).output
    return output


def _narrow(focus: Focus, model: str, tools: list[str] | None) -> Focus:
    if tools is None or focus.tools is None:
        tools = focus.tools if tools is None else tools
    else:
        tools = [name for name in tools if name in focus.tools]
    return focus.model_copy(update={"model": focus.model or model, "tools": tools})
