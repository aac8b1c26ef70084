"""What the text and the picture both show."""

from dataclasses import dataclass

from hetcast_gym.support import Array


@dataclass(frozen=True)
class Frame:
    """The queues now, and the schedule of the slot that led to them."""

    queues: Array
    schedule: Array
    slot: int
    total_cost: float

    @property
    def summary(self) -> str:
        average = self.total_cost / self.slot if self.slot else 0.0
        return f"slot {self.slot}   waiting {self.queues.sum():,}   average cost {average:,.2f}"


def station_name(station: int) -> str:
    return f"cell {station}" if station else "macro"
