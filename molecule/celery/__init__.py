"""The Celery app, which `celery -A molecule` finds here, with beat's scheduler and the liveness file."""

import os

from celery import Celery

from molecule.celery import liveness

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "molecule.settings")
os.environ.setdefault("CELERY_SKIP_CHECKS", "1")  # they load every view, which would double a worker's start-up time

app = Celery("molecule")
app.config_from_object("django.conf:settings", namespace="CELERY")
app.autodiscover_tasks()
app.set_default()

if alive_file := os.environ.get("MOLECULE_ALIVE_FILE"):
    liveness.keep_touching(app, alive_file)
