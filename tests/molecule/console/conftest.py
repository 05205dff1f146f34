import pytest
from django.contrib.auth.models import User
from django.test import Client


@pytest.fixture
def operator(db):
    """The console, logged in as the superuser `root`."""
    client = Client()
    client.force_login(User.objects.create_superuser("root"))
    return client
