"""The actor and critic of the shared policy's simpler design, which does not observe `levels`.

All contents share one set of weights, and all queues another.
"""

import torch
from torch import Tensor, nn

from hetcast_agents.shared.choices import NEVER, Logits
from hetcast_agents.shared.first.features import (
    CONTENT_FEATURES,
    NETWORK_FEATURES,
    QUEUE_FEATURES,
    Features,
    features_of,
)
from hetcast_agents.shared.layers import correction

# The upper limits on the learned inverse temperatures of the softmaxes over the macro station's
# sends, the cells' sends and the two tiers. Without a limit, the policy becomes nearly
# deterministic in a long training run and stops exploring.
_MAX_SHARPNESS = 36.0, 36.0, 72.0


class Actor(nn.Module):
    """Gives each send a logit from the logarithm of its *urgency*, plus a learned correction.

    For Q waiting requests and r new ones per slot, the urgency is proportional to Q (Q + r) / 2r.
    """

    features_of = staticmethod(features_of)

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.content, self.queue = (
            correction(CONTENT_FEATURES, hidden),
            correction(QUEUE_FEATURES, hidden),
        )
        self.tier = correction(NETWORK_FEATURES + 2, hidden)
        # Each inverse temperature starts at about a fifth of its upper limit.
        self.sharpness = nn.Parameter(torch.full((3,), -0.43))
        self.deference = nn.Parameter(torch.zeros(()))

    def forward(self, features: Features, seen: dict[str, Tensor]) -> Logits:
        contents, queues, network, _ = features
        most = self.sharpness.new_tensor(_MAX_SHARPNESS)
        for_macro, for_cells, for_tier = most * (3 * self.sharpness).sigmoid()
        scores = torch.full_like(seen["queues"], NEVER)
        b, m = contents.where
        scores[b, 0, m] = contents.urgency + self.content(contents.features)[:, 0]
        b, n, m = queues.where
        scores[b, n + 1, m] = queues.urgency + self.queue(queues.features)[:, 0]

        # Idling ties with a send for which Q (Q + r) / 2r equals the station's top power cost.
        idle = ((seen["prices"].amax(2).clamp(min=0) + 0.01) / features.scale[:, None]).log()
        sharpness = torch.cat([for_macro[None], for_cells.expand(scores.shape[1] - 1)])
        sends = scores * sharpness[:, None]
        best = (sends.logsumexp(2) / sharpness).clamp(min=-20)
        if "rivals" in seen:
            # A cell should idle if it would silence an interfering cell that has more to gain.
            later = seen["rivals"].triu(1) > 0
            later[:, 0] = False
            contested = best[:, None].masked_fill(~later, -20).amax(2)
            idle = idle.maximum(contested + self.deference)

        # A station's gain is the urgency (the exponential of the score) of its best send, minus
        # that of idling. Cells transmit at the same time, so their gains add up.
        gains = best.exp() - idle.exp()
        by_macro, by_cells = gains[:, 0].asinh(), gains[:, 1:].clamp(min=0).sum(1).asinh()
        both = torch.stack([by_macro, by_cells], 1)
        tier = by_macro - by_cells + self.tier(torch.cat([both, network], 1))[:, 0]
        sends = torch.cat([(idle * sharpness)[..., None], sends], 2)
        every_content = torch.arange(sends.shape[2], device=sends.device).expand_as(sends)
        return Logits(for_tier * tier, sends, every_content)


class Critic(nn.Module):
    """Estimates a state's value as a sum of terms for the contents and for the cells' queues.

    The value is in units of the estimated price of one send by the macro station.
    """

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.content, self.queue = (
            correction(CONTENT_FEATURES, hidden),
            correction(QUEUE_FEATURES, hidden),
        )

    def forward(self, features: Features) -> Tensor:
        contents, queues = features.contents, features.queues
        # x is the content's waiting requests as a fraction of the number at which it is best sent.
        # They add a future cost of 2x - x^2 times the price of a macro send.
        x = (contents.urgency / 2).exp().clamp(max=1)
        by_content = x * (x - 2) + 0.3 * self.content(contents.features)[:, 0]
        by_queue = queues.relative_scale * self.queue(queues.features)[:, 0]
        value = torch.zeros_like(features.scale).index_add(0, contents.where[0], by_content)
        return value.index_add(0, queues.where[0], by_queue)
