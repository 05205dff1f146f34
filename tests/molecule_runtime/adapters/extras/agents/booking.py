"""What the agents of both SDKs work on."""

from dataclasses import dataclass, field

from pydantic import BaseModel


class Seat(BaseModel):
    row: int


@dataclass
class Booking:
    name: str = "nobody"
    seats: list[Seat] = field(default_factory=list)

    def __str__(self):
        return f"{self.name} has rows {[seat.row for seat in self.seats]}."


@dataclass
class Account:
    number: int


def for_ada():
    return Booking("Ada")
