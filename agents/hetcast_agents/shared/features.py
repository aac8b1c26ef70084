"""What the shared networks see: figures that are free of the network's size and scale.

A content with r requests a slot is best sent when Q^2 / 2r reaches the price of a send. At the
price (sum over contents of sqrt(r / 2))^2 those sends just fill the air. That, plus the weighted
power, is about the *worth* of a slot, and Q^2 / 2r over it is a send's *urgency*.
"""

from typing import NamedTuple

import torch
from torch import Tensor

CONTENT_FEATURES, QUEUE_FEATURES, NETWORK_FEATURES = 16, 19, 7


class Rows(NamedTuple):
    """One row for each content, or each cell's queue, that holds a request."""

    where: tuple[Tensor, ...]
    """Indices into `[batch, M]`, or into `[batch, N, M]`."""
    features: Tensor
    urgency: Tensor
    """Its logarithm, against the macro station's worth."""
    stake: Tensor
    """The worth of its own station's slot, as a share of the macro station's."""


class Features(NamedTuple):
    contents: Rows
    queues: Rows
    network: Tensor
    """`[batch, NETWORK_FEATURES]`."""
    worth: Tensor
    """`[batch]`: of the macro station's slot."""


def slot_worth(rates: Tensor, prices: Tensor, channels: Tensor) -> Tensor:
    """For one station or several, with contents on the last axis. It is at least 1."""
    cached = prices >= 0
    air_time = ((rates / 2).sqrt().sum(-1) / channels.clamp(min=1)).square()
    return air_time + (prices * cached).sum(-1) / cached.sum(-1).clamp(min=1) + 1


def macro_worth(seen: dict[str, Tensor]) -> Tensor:
    return slot_worth(seen["rates"][:, 0].sum(1), seen["prices"][:, 0], seen["channels"][:, 0])


def _urgency(waiting: Tensor, rate: Tensor, worth: Tensor) -> Tensor:
    return (waiting * (waiting + rate) / (2 * rate * worth) + 1e-3).log()


def features_of(seen: dict[str, Tensor]) -> Features:
    """From a batch of `RateEstimates`' observations."""
    queues, prices, limit = seen["queues"], seen["prices"], seen["queue_limit"][:, 0]
    slow, fast = seen["rates"].unbind(1)
    total, total_slow, total_fast = queues.sum(1), slow.sum(1), fast.sum(1)
    worth = macro_worth(seen)
    cell_worth = slot_worth(slow[:, 1:], prices[:, 1:], seen["channels"][:, 1:])
    present = (seen["channels"][:, 1:] > 0).float()
    rivals = seen["rivals"][:, 1:, 1:].sum((1, 2)) if "rivals" in seen else torch.zeros_like(worth)
    network = torch.stack(
        [
            worth.log() / 3 - 2,
            ((cell_worth * present).sum(1) / worth + 0.01).log() / 2,
            present.sum(1).log1p() - 2,
            2 * slow[:, 0].sqrt().sum(1) / total_slow.sqrt().sum(1) - 1,
            (prices[:, 0].amax(1) / worth + 0.01).log() / 2 + 1,
            1 - seen["shared_band"][:, 0],
            (rivals / present.sum(1).clamp(min=1)).log1p(),
        ],
        1,
    )

    b, m = total.nonzero(as_tuple=True)
    waiting, rate, at_macro = total[b, m], total_slow[b, m], queues[b, 0, m]
    urgency = _urgency(waiting, rate, worth[b])
    own = [
        urgency / 2,
        (urgency / 2).exp().clamp(max=2),
        waiting.log() / 2 - 1,
        rate.log() / 2,
        (total_fast[b, m] / rate).log() * 2,
        at_macro / waiting,
        slow[b, 0, m] / rate,
        (_urgency(at_macro, slow[b, 0, m], worth[b]) / 2).exp().clamp(max=2),
        queues.amax(1)[b, m] / limit[b],
    ]
    contents = Rows((b, m), _with(own, network[b]), urgency, torch.ones_like(urgency))
    of_content = torch.zeros_like(total).index_put((b, m), urgency)

    b, n, m = queues[:, 1:].nonzero(as_tuple=True)
    waiting, rate, stake = queues[b, n + 1, m], slow[b, n + 1, m], cell_worth[b, n] / worth[b]
    urgency, price = _urgency(waiting, rate, worth[b]), prices[b, n + 1, m] + 1
    own = [
        (urgency - stake.log()) / 2,
        (waiting / price).log() / 2,
        (urgency + (worth[b] / price).log()) / 3,
        (slow[b, 0, m] / total_slow[b, m]).sqrt(),
        waiting.log() - 1,
        rate.log() / 2 + 1,
        (fast[b, n + 1, m] / rate).log() * 2,
        stake.log() / 2 + 1,
        (of_content[b, m] / 2).exp().clamp(max=2),
        waiting / total[b, m],
        (rate / total_slow[b, m]).log() / 2 + 1,
        waiting / limit[b],
    ]
    return Features(
        contents, Rows((b, n, m), _with(own, network[b]), urgency, stake), network, worth
    )


def _with(own: list[Tensor], network: Tensor) -> Tensor:
    return torch.cat([torch.stack(own, 1), network], 1)
