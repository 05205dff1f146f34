"""Fits an agent's skills to a run: the tools that reach them, and their files in the workdir."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from molecule_runtime.kernel import Run
from molecule_runtime.kernel.tool import Tool
from molecule_runtime.spec import AgentSpec
from molecule_runtime.tools.skills.copies import copy_files, place_of
from molecule_runtime.tools.skills.load_skill import NAME, load_skill_tool
from molecule_runtime.tools.skills.prompt import in_prompt, on_demand
from molecule_runtime.tools.threads import on_own_thread

logger = logging.getLogger(__name__)


def skill_tools(spec: AgentSpec, run_code: Sequence[Tool]) -> list[Tool]:
    """Return `load_skill`, if there is anything to load, and what a run of one skill alone needs for its files.

    Such a run sees only the tools that are marked as that skill's. In any other, the last tool of a name wins.
    """
    tools = []
    for skill in (skill for skill in spec.skills if skill.folder):
        needed = [load_skill_tool(spec, [skill]), *(run_code if skill.program else ())]
        tools += [replace(tool, skill=skill.id) for tool in needed]
    return [*tools, load_skill_tool(spec, spec.skills)] if tools or on_demand(spec) else []


async def prepare(run: Run) -> None:
    """Let a run reach its skills whatever tools its phase lists, and bring the files of those in use up to date."""
    spec = run.spec
    if run.focus.tools is not None:
        run.focus = run.focus.model_copy(update={"tools": [*run.focus.tools, NAME]})
    placed = [(skill, place) for skill in spec.skills if (place := place_of(spec, skill))]
    if not placed or not (await run.offer()).own_tools:
        return
    shown = {skill.id for skill in in_prompt(spec, run.focus.skill)}
    for skill in (skill for skill, place in placed if skill.id in shown or (run.workdir / place).exists()):
        try:
            await on_own_thread(partial(copy_files, spec, skill, run.workdir))
        except OSError as error:  # most work can be done without them, and `load_skill` tells the model
            logger.warning("The files of the skill %s could not be put in the workdir: %s", skill.id, error)
