import pytest

from molecule_runtime.config import ConfigError, load_spec
from tests.harness.folders import write

CREW = "from crewai.project import CrewBase\n\n@CrewBase\nclass Shop:\n    pass\n"
RUN = "from shop.crew import Shop\n\ndef run():\n    Shop().crew().kickoff()\n\ndef train():\n    pass\n"
CLASSIC = {"src/shop/crew.py": CREW, "src/shop/main.py": RUN, "src/shop/config/agents.yaml": "clerk:\n  role: Clerk\n"}
SCRIPTS = '\ntrain = "shop.main:train"\nshop = "shop.main:run"\n'
POETRY = {"pyproject.toml": f'[tool.poetry.dependencies]\ncrewai = "^0.35"\n[tool.poetry.scripts]{SCRIPTS}'}
DEFINED = {
    "pyproject.toml": '[tool.crewai]\ntype = "crew"\ndefinition = "crew.jsonc"\n',
    "crew.jsonc": '{\n  // Who works\n  "agents": ["clerk"],\n  "tasks": [],\n}',
    "agents/clerk.jsonc": '{\n  // "max_iter": 3,\n  "llm": "openai/theirs"\n}',
}
SCRIPT = "from crewai import Crew\nCrew().kickoff()\n"
GUARDED = "import crewai\ndef main():\n    crewai.Crew().kickoff()\nif __name__ == '__main__':\n    main()\n"


@pytest.mark.parametrize(
    ("files", "entrypoint"),
    [
        (DEFINED, "crew.jsonc"),
        (CLASSIC | POETRY | {"config.yaml": "model: openai:ours"}, "src/shop/main.py:run"),
        (CLASSIC, "src/shop/main.py:run"),
        ({"crew.py": CREW, "app.py": "import streamlit\nShop().crew().kickoff()"}, "crew.py:Shop"),
        ({"crew.py": CREW, "steps.py": "from crewai import Flow\nclass Steps(Flow[dict]): pass"}, "steps.py:Steps"),
        ({"plan-a-trip.py": SCRIPT, "tests/try.py": SCRIPT}, "plan-a-trip.py"),
        ({"main.py": GUARDED, "demo.py": SCRIPT}, "main.py"),
        ({"main.py": SCRIPT, "config.yaml": "runtime: crewai"}, "main.py"),
        ({"main.py": SCRIPT, "config.yaml": "model: openai:ours"}, ""),
        ({"main.py": SCRIPT, "config.yaml": "system_prompt: Be brief."}, ""),
    ],
)
def test_a_project_is_recognised_by_reading(tmp_path, files, entrypoint):
    write(tmp_path, files)

    spec = load_spec(tmp_path).spec
    assert (spec.runtime, spec.runtime_config.entrypoint) == ("crewai" if entrypoint else "builtin", entrypoint)


def test_a_start_that_imports_its_neighbours_as_a_script_finds_them(tmp_path):
    write(tmp_path, CLASSIC | POETRY | {"src/shop/main.py": RUN.replace("shop.crew", "crew")})

    assert load_spec(tmp_path).spec.runtime_config.python_path == ["src/shop"]


@pytest.mark.parametrize(
    ("files", "said"),
    [
        (CLASSIC | {"src/shop/config/agents.yaml": "clerk:\n\trole: Clerk"}, "agents.yaml:2: This is not valid YAML"),
        (CLASSIC | POETRY | {"src/shop/main.py": "import os\ndef run(:"}, "main.py:2: This is not valid Python"),
        (DEFINED | {"agents/clerk.jsonc": '{\n  "role": "a"\n  "goal": "b"\n}'}, "clerk.jsonc:3: This is not valid"),
        (DEFINED | {"crew.jsonc": '{"agents": ["cook"]}'}, "crew.jsonc: The agent cook has no file"),
        ({"pyproject.toml": DEFINED["pyproject.toml"]}, "The definition crew.jsonc is not a file in the project."),
        ({"a.py": SCRIPT, "b.py": SCRIPT}, "could start from a.py or b.py"),
    ],
)
def test_a_broken_project_is_reported_with_its_place(tmp_path, files, said):
    write(tmp_path, files)

    with pytest.raises(ConfigError, match=said):
        load_spec(tmp_path)


def test_a_double_key_that_crewai_lets_pass_only_warns(tmp_path):
    write(tmp_path, CLASSIC | {"src/shop/config/agents.yaml": "clerk:\n  role: a\n  role: b\n"})

    assert load_spec(tmp_path).warnings == [f"{tmp_path}/src/shop/config/agents.yaml:3: The key role is given twice."]


@pytest.mark.parametrize(
    ("files", "warned"),
    [
        (CLASSIC | POETRY, ["system_prompt has no effect"]),
        (DEFINED, ["system_prompt has no effect", "names its own model in agents/clerk.jsonc"]),
        (DEFINED | {"agents/clerk.jsonc": '{"max_iter": 3}'}, ["system_prompt", "max_iter in agents/clerk.jsonc"]),
    ],
)
def test_a_setting_that_the_project_overrides_gets_a_warning(tmp_path, files, warned):
    write(tmp_path, files)
    assert load_spec(tmp_path).warnings == []
    write(tmp_path, {"config.yaml": "model: openai:ours\nsystem_prompt: Be kind.\nruntime_config: {max_steps: 9}"})

    assert all(part in warning for part, warning in zip(warned, load_spec(tmp_path).warnings, strict=True))
