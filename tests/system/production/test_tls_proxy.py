import subprocess
import sys

import httpx
import pytest
from django.contrib.auth.models import User

from tests.harness.fleet import ROOT, minimal_environment
from tests.settings import ENVIRONMENT

PUBLIC = "https://molecule.example.com"


def test_the_deployment_checks_are_clean(tmp_path):
    env = minimal_environment(tmp_path) | ENVIRONMENT | {"PLATFORM_URL": PUBLIC}
    argv = [sys.executable, ROOT / "manage.py", "check", "--deploy"]
    checked = subprocess.run(argv, env=env, capture_output=True, text=True, timeout=120)
    assert "no issues (0 silenced)" in checked.stdout, checked.stderr


@pytest.mark.slow
def test_the_console_needs_the_proxy_and_the_health_check_does_not(fleet):
    User.objects.create_superuser("admin", password="a password")
    web = fleet.web(PLATFORM_URL=PUBLIC)
    assert web.client.get("/health").json()["failing"] == ["tick"]
    assert web.client.get("/admin/login/").headers["Location"] == f"{PUBLIC}/admin/login/"

    forwarded = {"Host": "molecule.example.com", "X-Forwarded-Proto": "https", "Origin": PUBLIC}
    with httpx.Client(base_url=web.url, headers=forwarded, timeout=60, trust_env=False) as proxy:
        page = proxy.get("/admin/login/")
        token = page.cookies["csrftoken"]
        form = {"username": "admin", "password": "a password", "csrfmiddlewaretoken": token}
        login = proxy.post("/admin/login/", data=form, headers={"Cookie": f"csrftoken={token}"})
    assert "max-age=31536000" in page.headers["Strict-Transport-Security"]
    assert {cookie.name for cookie in login.cookies.jar if cookie.secure} == {"csrftoken", "sessionid"}
