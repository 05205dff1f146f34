import redis
from django.conf import settings
from django.db import connection


def test_postgres_has_pgvector_and_no_tcp_port(db):
    with connection.cursor() as cursor:
        cursor.execute("CREATE EXTENSION IF NOT EXISTS vector")
        cursor.execute("SELECT '[0,3]'::vector <-> '[4,0]', current_setting('listen_addresses'), lower('ÄΩ')")
        assert cursor.fetchone() == (5, "", "äω")


def test_valkey_has_no_tcp_port(transactional_db):
    with redis.Redis.from_url(settings.REDIS_URL) as valkey:
        assert valkey.config_get("port") == {"port": "0"}
