import os

import pytest

from molecule_runtime.agent.preflight import preflight
from molecule_runtime.config import Files, load_spec
from molecule_runtime.config.requirements import read_requirements
from tests.harness.folders import write

LIST = "fruit==1\nbasket>=2\n"


@pytest.fixture
def digest(tmp_path_factory):
    return lambda files: load_spec(write(tmp_path_factory.mktemp("agent"), files)).spec.requirements


@pytest.mark.parametrize(
    "files",
    [
        {"requirements.txt": b"\xef\xbb\xbfbasket>=2\r\nfruit==1"},
        {"requirements.txt": LIST.replace("\n", "\r\n").encode("utf-16")},
        {"requirements.txt": "# café\n\n  fruit==1\t# why\nbasket>=2\xa0\n".encode()},
        {"requirements.txt": f"# café\n{LIST}".encode("cp1252")},
        {"requirements.txt": "-r a/b.txt", "a/b.txt": "fruit==1\n--requirement=c.txt", "a/c.txt": "basket>=2\n-rb.txt"},
        {"requirements.txt": f"{LIST}Molecule_Platform==0.1\n-e git+https://host/m@1#egg=molecule_platform"},
        {"requirements.txt": LIST, "pyproject.toml": "[project]\ndynamic = ['dependencies']"},
        {"requirements.txt": "fruit==1", "pyproject.toml": "[project]\ndependencies = ['basket>=2']\n[tool.ruff]"},
        {"pyproject.toml": "[tool.poetry.dependencies]\nfruit = '1'\nbasket = '>= 2'"},
    ],
)
def test_the_same_requirements_have_one_digest_however_they_are_saved(digest, files):
    assert digest(files) == digest({"requirements.txt": LIST}) != digest({"requirements.txt": "fruit==1"})


@pytest.mark.parametrize(
    "files",
    [
        {},
        {"requirements.txt": ""},
        {"requirements.txt": "# none yet\n--no-index\nmolecule-platform"},
        {"pyproject.toml": "[tool.ruff]\nline-length = 100"},
        {"pyproject.toml": "[project]\nrequires-python = '>=4'\ndependencies = ['molecule-platform']\n[tool.uv]"},
        {"requirements.txt": LIST, "config.yaml": "runtime_config: {own_packages: false}"},
    ],
)
def test_a_folder_that_names_no_package_or_opts_out_has_no_environment(digest, files):
    assert digest(files) == ""


@pytest.mark.parametrize(
    ("files", "problem"),
    [
        ({"requirements.txt": "-c pins.txt"}, "pins.txt: There is no such file"),
        ({"pyproject.toml": "[project\n"}, "pyproject.toml: This is not TOML"),
        ({"pyproject.toml": "[project]\ndependencies = 'fruit'"}, "not written as the standard says"),
        ({"pyproject.toml": "[project.dependencies]\nfruit = '1'"}, "not written as the standard says"),
        ({"pyproject.toml": "project = 1"}, "not written as the standard says"),
        ({"requirements.txt": "-r a\0b"}, "no such file"),
    ],
)
def test_a_broken_file_is_left_for_the_build_to_report(tmp_path, files, problem):
    assert load_spec(write(tmp_path, files)).spec.requirements
    assert problem in read_requirements(tmp_path, Files()).problem


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        *((name, True) for name in ("pins.txt", "wheels/new.whl", "src/mine/new.py", "setup.py", "uv.toml")),
        *((name, False) for name in ("system-prompt.md", "skills/a/SKILL.md", ".env", "src/__pycache__/a.pyc")),
    ],
)
def test_an_edit_is_noticed_and_counts_if_it_bears_on_the_packages(tmp_path, name, counts):
    write(tmp_path, {"requirements.txt": "-c pins.txt\n-f wheels\n-e .", "pins.txt": "", "src/mine/a.py": ""})
    before = load_spec(tmp_path, files=(files := Files())).spec.requirements
    write(tmp_path, {name: "fruit"})
    assert (load_spec(tmp_path).spec.requirements != before) is counts
    assert files.changed() or not counts


def test_a_pipe_or_a_loop_of_links_in_a_local_package_is_passed_over(tmp_path):
    write(tmp_path, {"requirements.txt": "./lib[fast] ; os_name == 'posix'", "lib/setup.py": ""})
    os.mkfifo(tmp_path / "lib/pipe")
    (tmp_path / "lib/loop").symlink_to(tmp_path)
    wanted = read_requirements(tmp_path, Files())
    assert wanted.lines == ["file://${PROJECT_ROOT}/lib[fast] ; os_name == 'posix'"]
    assert list(wanted.local) == ["lib/setup.py"]


@pytest.mark.parametrize(
    "line",
    [
        "fruit[ripe, red] >= 1 ; platform_release != 'a/b'",
        "fruit; platform_release != 'a/b'",
        "fruit @ git+https://host/fruit.git@v1#subdirectory=a",
        "git+ssh://git@host/fruit.git",
        "https://host/fruit-1-py3-none-any.whl",
        "molecule-platform-plugin",
    ],
)
def test_a_line_that_names_nothing_local_reaches_uv_as_it_is(tmp_path, line):
    assert read_requirements(write(tmp_path, {"requirements.txt": line}), Files()).lines == [line]


@pytest.mark.parametrize(
    ("wanted", "lines"),
    [
        ("'^1.2.3'", ["a>=1.2.3,<2"]),
        ("'^0.2'", ["a>=0.2,<0.3"]),
        ("'^0.0.3'", ["a>=0.0.3,<0.0.4"]),
        ("'~1.2.3'", ["a>=1.2.3,<1.3"]),
        ("'*'", ["a"]),
        ("'1.*'", ["a==1.*"]),
        ("{version = '^1', optional = true}", []),
        ("{version = '~=1.2', extras = ['b'], python = '<3.12'}", ["a[b]~=1.2 ; (python_version < '3.12')"]),
        ("[{version = '1', platform = 'linux'}, {version = '2'}]", ["a==1 ; (sys_platform == 'linux')", "a==2"]),
        ("{git = 'git@host:a.git', tag = 'v1'}", ["a @ git+ssh://git@host/a.git@v1"]),
        ("{path = 'lib', develop = true}", ["a @ file://${PROJECT_ROOT}/lib"]),
    ],
)
def test_poetrys_dependencies_become_standard_lines(tmp_path, wanted, lines):
    write(tmp_path, {"pyproject.toml": f"[tool.poetry.dependencies]\npython = '^3.10'\na = {wanted}"})
    assert read_requirements(tmp_path, Files()).lines == lines


@pytest.mark.parametrize("config", ["runtime: of-a-package", "model: mistral:large"])
def test_preflight_leaves_runtimes_and_sdks_to_the_agents_environment(tmp_path, monkeypatch, config):
    monkeypatch.setattr("molecule_runtime.models.providers.has_sdk", lambda provider: False)
    env = {"MISTRAL_API_KEY": "dummy"}
    assert preflight(load_spec(write(tmp_path, {"config.yaml": config})).spec, env)
    assert not preflight(load_spec(write(tmp_path, {"requirements.txt": LIST})).spec, env)
