"""Workers and beat have no port to ask, so they touch a file, and a health check looks at its age."""

from pathlib import Path
from typing import Any

from celery import Celery, bootsteps, signals

EVERY_S = 5


def keep_touching(app: Celery, file: str) -> None:
    def touch(**_: object) -> None:
        Path(file).touch()

    class WhileConsuming(bootsteps.StartStopStep):
        """On the consumer's own loop, which Celery stops and starts with its connection to the broker."""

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
