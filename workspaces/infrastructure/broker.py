"""Reaches Redis for anything but Celery's messages."""

import redis
from django.conf import settings


def client(timeout: float = 2) -> redis.Redis:
    """Return a client, to use as a context manager. Each call waits at most `timeout` seconds, and is not repeated."""
    return redis.Redis.from_url(settings.REDIS_URL, socket_connect_timeout=timeout, socket_timeout=timeout, retry=None)
