from scheduler.models.fire import Fire
from scheduler.models.prompt import Prompt
from scheduler.models.schedule import Schedule

__all__ = ["Fire", "Prompt", "Schedule"]
