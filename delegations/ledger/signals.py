"""The Django signals by which the ledger tells the layers above it. Each is sent inside the change's transaction.

Receivers run for every turn: look at the row in hand first, and query only when it concerns you.
"""

from django.dispatch import Signal

moved = Signal()  # delegation (locked, with most fields deferred), reason; not sent when a turn is claimed
incident_alarmed = Signal()  # incident; once for each
approval_wanted = Signal()  # approval
