"""A permutation-equivariant actor and critic, which treat the queues as a set.

One small perceptron is applied to each of the macro station's queues, and a second to each of the
cells' queues. Because the weights are shared, renumbering the contents or the cells only renumbers
the outputs. Queues are distinguished by their mean length and by a learned embedding.

The model is told only which queues share a content or a station. A factored action is a vector of
*entries*, each of which picks one *option*. Its first entry picks the *tier* that transmits: the
small cells or the macro station. Tensors have the batch axis last, as in `[queue, batch]`, because
sums over the first axis are the fastest.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from hetcast_agents.common.action_choice import MASKED
from hetcast_gym.internal import Network, actions_of, as_options
from hetcast_gym.support import Array

_TIERS = 2  # A factored action's first entry chooses between the cells and the macro station.
# Logits are multiplied by this, because good policies are nearly deterministic and need large
# logits.
_LOGIT_SCALE = 4.0
# The last layer's initial weights are scaled by this, so that the untrained policy is nearly
# uniform.
_FIRST_OUTPUT_SCALE = 0.03
# Each queue's embedding is scaled by this to learn slowly, since its gradients are noisy.
_EMBEDDING_SCALE = 0.25
_TYPICAL_INPUT = 0.7  # This is subtracted from every input feature, to centre it near 0.
# This is added to each queue's mean length, a divisor that is 0 if the queue was always empty.
_LEAST_USUAL_LENGTH = 0.05


class Inputs(NamedTuple):
    lengths: Tensor
    """`[queue, batch]`: the number of requests waiting in each queue."""
    context: Tensor
    """`[queue, batch]`: each queue's value of the extra observed field, `cached` or `power_factor`.
    The tensor has no rows if only the queue lengths are observed."""
    allowed: Tensor
    """`[mask size, batch]`: the action mask, true where an option is allowed."""


def inputs_of(network: Network, observations: Any, masks: Array) -> Inputs:
    def by_queue(matrices: Array) -> Tensor:
        rows = matrices[:, network.queues.exists].T
        return torch.from_numpy(np.ascontiguousarray(rows, dtype=np.float32))

    fields = as_options(observations)
    lengths = by_queue(fields["queues"])
    context = lengths[:0]
    for name in network.observed[1:]:
        by_station = fields[name].reshape(len(masks), network.shape[0], -1)
        context = by_queue(np.broadcast_to(by_station, fields["queues"].shape))
    return Inputs(lengths, context, torch.from_numpy(np.ascontiguousarray(masks.T > 0)))


class _Perceptron(nn.Module):
    """A perceptron with one hidden layer, shared weights, and a separate bias for each queue."""

    def __init__(self, queues: int, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, hidden, bias=False)
        self.from_usual_lengths = nn.Linear(2, hidden)
        self.embeddings = nn.Parameter(torch.zeros(queues, hidden))
        self.last = nn.Linear(hidden, outputs)
        with torch.no_grad():
            self.last.weight *= _FIRST_OUTPUT_SCALE
            self.last.bias.zero_()

    def forward(self, inputs: Tensor, usual_lengths: Tensor) -> Tensor:
        bias = self.from_usual_lengths(usual_lengths) + _EMBEDDING_SCALE * self.embeddings
        return self.last(self.first(inputs).add_(bias[:, None]).relu_())


class SetNetwork(nn.Module):
    usual_lengths: Tensor
    """`[queue]`: each queue's mean length at the start of training, under the untrained policy."""
    typical_length: Tensor
    """A running mean of the queue length over all queues, by which the inputs are divided."""

    def __init__(self, network: Network, hidden: int) -> None:
        super().__init__()
        actions = actions_of(network, "factored")
        queues = network.queues
        contents = network.shape[1]
        self.sizes = np.array([_TIERS, *actions.sizes])
        self._content_of, self._contents = torch.tensor(queues.column), contents
        self._shared_band, self._channels = network.shared_band, len(network.station_of)
        self._macro_channels = int(network.channels[0])

        # A queue's outputs are a term of the state's value and a logit for sending its content. If
        # caches can change, it also has logits for fetching and for evicting the content.
        inputs, outputs = 3 + len(network.observed), 4 if network.caches_change else 2
        self.macro = _Perceptron(contents, inputs, hidden, outputs)
        self.cells = _Perceptron(queues.size - contents, inputs, hidden, outputs)
        self.idle_logits = nn.Parameter(torch.zeros(len(actions.sizes), 1))
        self.tier_weights = nn.Parameter(torch.zeros(3))
        self.register_buffer("usual_lengths", torch.ones(queues.size))
        self.register_buffer("typical_length", torch.ones(()))

        self._starts = torch.tensor(self.sizes.cumsum() - self.sizes)
        self._entry_of = torch.tensor(np.arange(len(actions.sizes)).repeat(actions.sizes))
        self._log_sizes = torch.tensor(actions.sizes[: self._channels, None]).log()
        self._logit_rows = torch.tensor(_logit_rows(network))

    def forward(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """Return every option's log-probability, `[mask size, batch]`, and the state values."""
        features, usual = self._features(inputs)
        first_cell_queue = self._contents
        outputs = torch.cat(
            [
                self.macro(features[:first_cell_queue], usual[:first_cell_queue]),
                self.cells(features[first_cell_queue:], usual[first_cell_queue:]),
            ]
        )
        values, *by_queue = outputs.unbind(2)
        rows = torch.cat([self.idle_logits.expand(-1, values.shape[1]), *by_queue])
        logits = _LOGIT_SCALE * rows.index_select(0, self._logit_rows)
        logits = logits.masked_fill(~inputs.allowed[_TIERS:], MASKED)
        totals = self._log_sum_exps(logits)
        for_macro = self._tier_logit(totals).masked_fill(~inputs.allowed[1], MASKED)
        tiers = logsigmoid(torch.stack([-for_macro, for_macro]))
        return torch.cat([tiers, logits - totals.index_select(0, self._entry_of)]), values.sum(0)

    def _features(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """Return each queue's input features, and the log mean lengths that set its bias.

        The features are the queue's length and its content's total over all stations, each both as
        it is and divided by its mean. Square roots keep the long queues of early training in range.
        """
        usual = self.usual_lengths[:, None] + _LEAST_USUAL_LENGTH
        usual, lengths = usual / usual.mean(), inputs.lengths / self.typical_length
        usual_totals, totals = self._content_totals(usual), self._content_totals(lengths)
        scaled = [lengths, lengths / usual, totals, totals / usual_totals]
        features = torch.stack(scaled + [inputs.context] * bool(len(inputs.context)), 2)
        return features.sqrt_() - _TYPICAL_INPUT, torch.cat([usual, usual_totals], 1).log() / 2

    def _content_totals(self, by_queue: Tensor) -> Tensor:
        """Return, for each queue, the sum of `by_queue` over all queues of the same content.

        The sums are divided by the mean number of queues per content.
        """
        totals = by_queue.new_zeros(self._contents, by_queue.shape[1])
        totals.index_add_(0, self._content_of, by_queue, alpha=self._contents / len(by_queue))
        return totals.index_select(0, self._content_of)

    def _log_sum_exps(self, logits: Tensor) -> Tensor:
        """Return the log-sum-exp of the option logits of each action entry, `[entry, batch]`."""
        largest = logits.new_full((len(self.idle_logits), logits.shape[1]), MASKED)
        places = self._entry_of[:, None].expand_as(logits)
        largest.scatter_reduce_(0, places, logits.detach(), "amax")
        shares = (logits - largest.index_select(0, self._entry_of)).exp()
        return torch.zeros_like(largest).index_add(0, self._entry_of, shares).log() + largest

    def _tier_logit(self, totals: Tensor) -> Tensor:
        """Return the logit for letting the macro station transmit instead of the small cells.

        When `tier_weights` are 0, the policy is close to one softmax over both tiers' joint
        actions.
        """
        by_channel = totals[: self._channels] - self._log_sizes
        macro, cells = by_channel[: self._macro_channels], by_channel[self._macro_channels :]
        for_macro, for_cells, bias = self.tier_weights
        return macro.sum(0) * for_macro.exp() - cells.sum(0) * for_cells.exp() + _LOGIT_SCALE * bias

    def log_probability(self, by_option: Tensor, actions: Tensor) -> Tensor:
        """Return the log-probability of each action in `actions[entry, batch]`.

        On a shared band only one tier transmits, so the other tier's entries are left out.
        """
        by_entry = by_option.gather(0, actions + self._starts[:, None])
        if not self._shared_band:
            return by_entry.sum(0)
        ends = [1, 1 + self._macro_channels, 1 + self._channels]
        tier, macro, cells, swaps = (part.sum(0) for part in by_entry.tensor_split(ends))
        return tier + torch.where(actions[0] == 1, macro, cells) + swaps


def _logit_rows(network: Network) -> Array:
    """Return, for each entry of the action mask, its row in the neural network's stacked logits.

    The stack holds one idle logit for each action entry, followed by the queues' logits.
    """
    queues, cells = network.queues, range(1, network.shape[0]) if network.caches_change else ()
    # Each action entry picks one of a station's queues, using the queues' send logits (0), fetch
    # logits (1) or eviction logits (2).
    entries = [(station, 0) for station in network.station_of]
    entries += [(cell, output) for output in (1, 2) for cell in cells]
    rows = []
    for entry, (station, output) in enumerate(entries):
        own_queues = np.arange(queues.first_at[station], queues.first_at[station + 1])
        rows += [entry, *(len(entries) + output * queues.size + own_queues)]
    return np.array(rows)
