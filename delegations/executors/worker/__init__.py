"""A Celery worker that runs turns. Read `loop` first: it claims a turn, runs it and ends it."""
