import subprocess
import sys
from io import StringIO

import psycopg
import pytest
from django.contrib.auth.models import User
from django.core.exceptions import ImproperlyConfigured
from django.core.management import call_command

from tests.harness.fleet import ROOT, minimal_environment
from tests.settings import ENVIRONMENT


@pytest.fixture
def prepare(db, monkeypatch, settings):
    settings.PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]

    def prepare(password):
        monkeypatch.setenv("MOLECULE_ADMIN_PASSWORD", password)
        call_command("prepare", stdout=StringIO())
        return User.objects.get(username="admin")

    return prepare


def test_the_admin_follows_the_password_and_stays_logged_in_while_it_is_the_same(prepare):
    first = prepare("one")
    assert first.is_superuser
    assert prepare("one").get_session_auth_hash() == first.get_session_auth_hash()
    assert prepare("two").check_password("two")


def test_no_admin_is_made_without_a_password(prepare):
    with pytest.raises(ImproperlyConfigured, match="MOLECULE_ADMIN_PASSWORD is not set"):
        prepare("")
    assert not User.objects.exists()


@pytest.mark.slow
def test_two_prepares_at_once_both_succeed_on_an_empty_database(empty_database, tmp_path):
    env = minimal_environment(tmp_path) | ENVIRONMENT | {"DATABASE_URL": empty_database, "MOLECULE_ADMIN_PASSWORD": "p"}
    both = [subprocess.Popen([sys.executable, ROOT / "manage.py", "prepare"], env=env) for _ in range(2)]
    assert [process.wait(120) for process in both] == [0, 0]
    with psycopg.connect(empty_database) as connection:
        assert connection.execute("SELECT username FROM auth_user").fetchall() == [("admin",)]


@pytest.mark.parametrize(
    ("command", "missing"),
    [
        ([ROOT / "manage.py", "migrate"], "MOLECULE_SECRET_KEY"),
        (["-m", "celery", "-A", "molecule", "worker"], "ADMIN_TOKEN"),
        (["-m", "celery", "-A", "molecule", "beat"], "MOLECULE_SECRET_KEY"),
    ],
)
def test_other_ways_of_starting_refuse_to_run_without_keys(command, missing, tmp_path):
    env = minimal_environment(tmp_path) | ENVIRONMENT | {missing: ""}
    done = subprocess.run([sys.executable, *command], env=env, capture_output=True, text=True, timeout=60)
    assert done.returncode != 0
    assert f"{missing} is not set" in done.stderr
