import os

os.environ.update(
    MOLECULE_SECRET_KEY="test-secret-key-" + "0123456789abcdef" * 3,
    ADMIN_TOKEN="test-admin-token",
    DATABASE_URL="postgresql://molecule@%2Fnowhere/molecule",
    REDIS_URL="unix:///nowhere/valkey.sock",
)

from molecule.settings import *  # noqa: F403
