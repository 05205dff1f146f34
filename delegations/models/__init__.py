from delegations.models.approval import Approval
from delegations.models.budget import Budget, Price
from delegations.models.delegation import Delegation, Origin, Outcome, Status
from delegations.models.entry import Entry
from delegations.models.file import Attachment, File
from delegations.models.handover import Handover
from delegations.models.incident import Hold, Incident
from delegations.models.instance import Instance
from delegations.models.periodic_job import PeriodicJob
from delegations.models.push_config import PushConfig
from delegations.models.question import Question
from delegations.models.turn import Turn
from delegations.models.wait import Wait
from delegations.models.webhook import Webhook
from delegations.models.worker import Worker

__all__ = [
    "Approval",
    "Attachment",
    "Budget",
    "Delegation",
    "Entry",
    "File",
    "Handover",
    "Hold",
    "Incident",
    "Instance",
    "Origin",
    "Outcome",
    "PeriodicJob",
    "Price",
    "PushConfig",
    "Question",
    "Status",
    "Turn",
    "Wait",
    "Webhook",
    "Worker",
]
