"""The Django project: settings, the Celery app, the command line, the embedded stack, the console and monitoring."""
