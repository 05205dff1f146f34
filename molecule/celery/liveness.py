"""Has workers and beat touch a file, whose age a health check can read, since they have no port to ask."""

from pathlib import Path
from typing import Any

from celery import Celery, bootsteps, signals

EVERY_S = 5


def keep_touching(app: Celery, file: str) -> None:
    def touch(**_: object) -> None:
        Path(file).touch()

    class WhileConsuming(bootsteps.StartStopStep):
        """Touches it on the consumer's own loop, which Celery stops and starts with its connection to the broker."""

        requires = ("celery.worker.consumer.tasks:Tasks",)
        timer: Any = None

        def start(self, parent: Any) -> None:
            touch()
            self.timer = parent.timer.call_repeatedly(EVERY_S, touch)

        def stop(self, parent: Any) -> None:
            if self.timer:
                self.timer.cancel()

        shutdown = stop

    def while_publishing(**_: object) -> None:
        signals.after_task_publish.connect(touch, weak=False)

    app.steps["consumer"].add(WhileConsuming)
    signals.beat_init.connect(while_publishing, weak=False)
