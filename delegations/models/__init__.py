from delegations.models.approval import Approval, Question
from delegations.models.budget import Budget, Price
from delegations.models.delegation import Delegation, Origin, Outcome, Status
from delegations.models.file import Attachment, File
from delegations.models.handover import Handover
from delegations.models.incident import Hold, Incident
from delegations.models.periodic_job import PeriodicJob
from delegations.models.store import StoreItem
from delegations.models.turn import Entry, Turn
from delegations.models.wait import Wait
from delegations.models.webhook import PushConfig, Webhook
from delegations.models.workdir import Chunk, Pack, Snapshot, Workdir, WorkdirFile
from delegations.models.worker import Instance, Worker

__all__ = [
    "Approval",
    "Attachment",
    "Budget",
    "Chunk",
    "Delegation",
    "Entry",
    "File",
    "Handover",
    "Hold",
    "Incident",
    "Instance",
    "Origin",
    "Outcome",
    "Pack",
    "PeriodicJob",
    "Price",
    "PushConfig",
    "Question",
    "Snapshot",
    "Status",
    "StoreItem",
    "Turn",
    "Wait",
    "Webhook",
    "Workdir",
    "WorkdirFile",
    "Worker",
]
