"""A Celery worker that runs turns: it claims rows, supervises runners and keeps their leases."""
