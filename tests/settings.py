import os

from tests.harness.servers import SERVERS

ENVIRONMENT = {
    "MOLECULE_SECRET_KEY": "test-secret-key-" + "0123456789abcdef" * 3,
    "ADMIN_TOKEN": "test-admin-token",
    "DATABASE_URL": SERVERS.postgres.url,
    "REDIS_URL": SERVERS.valkey.url,
    "MOLECULE_DATA_DIR": str(SERVERS.folder),
    "MOLECULE_CACHE_DIR": str(SERVERS.folder / "cache"),
}
os.environ.update(ENVIRONMENT)

from molecule.settings import *  # noqa: E402, F403

WHITENOISE_AUTOREFRESH = True  # or every test client would begin by listing all static files
