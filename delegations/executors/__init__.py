"""Who runs turns: Celery workers, external agents and `molecule-runtime`, and the watchdog that watches them all."""
