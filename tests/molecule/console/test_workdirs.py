import re

import pytest
from django.contrib.auth.models import Permission, User

from molecule.console.display import url_of
from molecule_runtime.kernel import transcript
from molecule_runtime.workdir.nodes import Node
from tests.harness.writing import Writing


@pytest.fixture
def turn(workspace):
    turn = Writing(workspace)
    turn.write({"<b>.py": b"same\nold\n", "logo.png": b"\x89PNG\0", ".git": Node("folder"), ".git/HEAD": b"main"})
    turn.write({"<b>.py": b"same\n<i>new\n", "logo.png": b"\x89PNG\0\0"})
    return turn


def card(page):
    return re.search(r'id="workdir".*?</section>', page.text, re.DOTALL)[0]


def test_files_are_listed_in_pages_with_git_folded(operator, turn):
    turn.write({f"z{number:02}": b"" for number in range(40)})
    url = url_of(turn.delegation)
    first = card(operator.get(url))
    assert ["&lt;b&gt;.py" in first, "1 to 30 of 43" in first, "HEAD" in first, "z39" in first] == [1, 1, 0, 0]
    assert "z39" in card(operator.get(url, {"files": 2}))
    assert ".git/HEAD" in card(operator.get(url, {"git": 1}))
    download = operator.get(re.search(r'href="([^"]*path=[^"]*)"', first)[1])
    assert download["Content-Disposition"] == 'attachment; filename="<b>.py"'


def test_the_timeline_leads_to_a_diff_of_each_change(operator, turn):
    turn.add(transcript.State(data={}))
    turn.store({"logo.png": None})
    page = operator.get(url_of(turn.delegation)).text
    assert "Files changed" in page
    added, changed, deleted = (operator.get(url).text for url in re.findall(r'data-fetch href="(.*?)"', page))
    assert '"good">+old<' in added
    assert '"bad">-old</span><span class="good">+&lt;i&gt;new<' in changed
    assert "logo.png</code> changed (binary" in changed
    assert "logo.png</code> deleted" in deleted


def test_seeing_a_delegation_is_not_enough_to_see_its_files(client, turn):
    user = User.objects.create_user("viewer", is_staff=True)
    user.user_permissions.add(Permission.objects.get(codename="view_delegation"))
    client.force_login(user)
    page = client.get(url_of(turn.delegation))
    assert (page.status_code, "logo.png" in page.text) == (200, False)
    for view, query in [("workdir", {"path": "logo.png"}), ("changes", {"entry": 2})]:
        assert client.get(url_of(turn.delegation, view), query).status_code == 403
