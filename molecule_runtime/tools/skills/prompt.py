"""Writes what the model is told of its skills."""

import re
import shlex

from molecule_runtime.spec import AgentSpec, Skill
from molecule_runtime.text import preview
from molecule_runtime.tools.skills.copies import place_of

MOST_IN_PROMPT, LONGEST_IN_PROMPT = 10, 16_000  # skills, and the characters of all their instructions
LONGEST_LIST = 60_000  # characters; descriptions are shortened to fit
SHORTEST_DESCRIPTION, LONGEST_DESCRIPTION = 100, 1024
HOW_TO_LOAD = (
    "Each of these skills has instructions for one kind of task. When a task fits a description, call load_skill with "
    "that name before you begin, and follow what it returns. If instructions that you loaded are no longer in the "
    "conversation in full, as after a summary, load them again."
)
_OWN_FOLDER = re.compile(r"\$\{?CLAUDE_SKILL_DIR\b\}?|\{baseDir\}")  # as Claude Code and OpenClaw have it


def on_demand(spec: AgentSpec) -> list[Skill]:
    """List the skills of which the prompt has only a name and a description."""
    written = [skill for skill in spec.skills if skill.instructions]
    if (wanted := spec.runtime_config.skills_on_demand) is None:
        wanted = len(written) > MOST_IN_PROMPT or sum(len(s.instructions) for s in written) > LONGEST_IN_PROMPT
    return [skill for skill in written if wanted or skill.by_request]


def in_prompt(spec: AgentSpec, only: str = "") -> list[Skill]:
    """List the skills whose instructions are in the prompt. A run of `only` one skill always has them there."""
    left_out = {skill.id for skill in on_demand(spec)}
    return [s for s in spec.skills if s.instructions and (s.id == only if only else s.id not in left_out)]


def sections(spec: AgentSpec, only: str = "") -> list[str]:
    """Write the skills' part of the system prompt."""
    written = [section(spec, skill) for skill in in_prompt(spec, only)]
    if listed := [] if only else on_demand(spec):
        room = min(max(LONGEST_LIST // len(listed), SHORTEST_DESCRIPTION), LONGEST_DESCRIPTION)
        written.append("\n".join(["## Skills", "", HOW_TO_LOAD, "", *(_line(skill, room) for skill in listed)]))
    return written


def in_full(spec: AgentSpec) -> list[str]:
    """Write that part for an agent that gets none of our tools, and so could load nothing."""
    return [f"## Skill: {skill.name}\n\n{skill.instructions}" for skill in spec.skills if skill.instructions]


def section(spec: AgentSpec, skill: Skill) -> str:
    """Write a skill's instructions, with the way to the files that they speak of."""
    place, notes = place_of(spec, skill), []
    if skill.folder:
        notes.append(f'Read a file of this skill with load_skill(name="{skill.id}", file=PATH).')
    if place:
        notes.append(f"Its files are also in {place}/, and the paths in its instructions start there.")
    if place and skill.program:
        command = shlex.join([*["python"] * skill.program.endswith(".py"), str(place / skill.program)])
        notes.append(f"Run its programs in a shell from your working folder, as in `{command}`.")
    instructions = _OWN_FOLDER.sub(lambda _: str(place or "."), skill.instructions)
    return "\n\n".join(filter(None, [f"## Skill: {skill.name}", instructions, " ".join(notes)]))


def _line(skill: Skill, room: int) -> str:
    title = "" if skill.name == skill.id else f" ({skill.name})"
    condition = "Only when you are asked for it by name. " if skill.by_request else ""
    return f"- {skill.id}{title}: {condition}{preview(' '.join(skill.description.split()), room)}"
