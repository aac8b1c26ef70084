"""A permutation-equivariant actor and critic, as in Deep Sets (Zaheer et al., 2017).

One small perceptron is applied to each of the macro station's queues, and a second to each of the
cells' queues. Because the weights are shared, renumbering the contents or the cells only renumbers
the outputs. Queues are distinguished by their mean length and by a learned embedding.

The model is told only which queues share a content or a station. A factored action is a vector of
*entries*, each of which picks one *option*. Its first entry picks the *tier* that transmits: the
small cells or the macro station. When `tier_weights` are 0, the policy is close to one softmax over
both tiers' joint actions.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from hetcast_agents.set_ppo import _network_kernels as kernels
from hetcast_agents.set_ppo._network_kernels import Inputs, Layout, Weights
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
# This is added to each queue's mean length, a divisor that is 0 if the queue was always empty.
_LEAST_USUAL_LENGTH = 0.05


class _Perceptron(nn.Module):
    """The weights of a perceptron with one hidden layer, which has a bias for each queue."""

    def __init__(self, queues: int, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, hidden, bias=False)
        self.from_usual_lengths = nn.Linear(2, hidden)
        self.embeddings = nn.Parameter(torch.zeros(queues, hidden))
        self.last = nn.Linear(hidden, outputs)
        with torch.no_grad():
            self.last.weight *= _FIRST_OUTPUT_SCALE
            self.last.bias.zero_()

    def forward(self, usual_lengths: Tensor) -> tuple[Tensor, ...]:
        """Return the hidden and output layers' weights and biases, shaped for the compiled code."""
        first = pad(self.first.weight, (0, kernels.FEATURES - self.first.in_features))
        bias = self.from_usual_lengths(usual_lengths) + _EMBEDDING_SCALE * self.embeddings
        return first[None], bias, self.last.weight[None], self.last.bias[None]


class _Compiled(torch.autograd.Function):
    """An autograd function that lets torch train the actor and critic through their numba code."""

    @staticmethod
    def forward(context: Any, inputs: Inputs, layout: Layout, *weights: Tensor) -> Any:
        arguments = inputs, layout, Weights(*(each.numpy(force=True) for each in weights))
        probabilities, values, by_tier = kernels.forward(*arguments)
        context.arguments = *arguments, probabilities, by_tier
        return torch.from_numpy(probabilities), torch.from_numpy(values)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Any:
        d_weights = Weights(*map(np.zeros_like, context.arguments[2]))
        given = (each.contiguous().numpy() for each in gradients)
        kernels.backward(*context.arguments, *given, d_weights)
        return None, None, *map(torch.from_numpy, d_weights)


class SetNetwork(nn.Module):
    usual_lengths: Tensor
    """`[queue]`: each queue's mean length at the start of training, under the untrained policy."""
    typical_length: Tensor
    """A running mean of the queue length over all queues, by which the inputs are divided."""

    def __init__(self, network: Network, hidden: int) -> None:
        super().__init__()
        queues, contents = network.queues, network.shape[1]
        self._network, self._layout = network, _layout_of(network)
        self._places = np.flatnonzero(queues.exists)
        # A queue's outputs are a term of the state's value and a logit for sending its content. If
        # caches can change, it also has logits for fetching and for evicting the content.
        inputs, outputs = 3 + len(network.observed), 4 if network.caches_change else 2
        self._output_scales = torch.tensor([1] + [_LOGIT_SCALE] * (outputs - 1))
        self.macro = _Perceptron(contents, inputs, hidden, outputs)
        self.cells = _Perceptron(queues.size - contents, inputs, hidden, outputs)
        self.idle_logits = nn.Parameter(torch.zeros(len(self._layout.tier_of), 1))
        self.tier_weights = nn.Parameter(torch.zeros(3))
        self.register_buffer("usual_lengths", torch.ones(queues.size))
        self.register_buffer("typical_length", torch.ones(()))

    def inputs_of(self, observations: Any, masks: Array) -> Inputs:
        network, fields = self._network, as_options(observations)
        lengths = fields["queues"].reshape(len(masks), -1).take(self._places, axis=1)
        context = np.zeros_like(lengths)
        for name in network.observed[1:]:
            by_station = fields[name].reshape(len(masks), network.shape[0], -1)
            context[:] = np.broadcast_to(by_station, fields["queues"].shape)[
                :, network.queues.exists
            ]
        return Inputs(lengths, context, np.ascontiguousarray(masks > 0))

    def _weights(self) -> list[Tensor]:
        """Return the compiled forward pass's weights, as differentiable functions of parameters.

        The features are a queue's length and its content's total over all stations, each both as it
        is and divided by its mean. The logarithms of those means set the queue's bias.
        """
        content_of, contents = self._layout.content_of, self._network.shape[1]
        own, share = self.usual_lengths.numpy() + _LEAST_USUAL_LENGTH, contents / len(content_of)
        own = own / own.mean()
        whole = share * np.bincount(content_of.astype(int), own)[content_of]
        scales = np.ones((kernels.FEATURES, len(own)), np.float32)
        scales[:4] = np.broadcast_arrays(1, 1 / own, share, share / whole)
        scales[:4] /= self.typical_length.numpy()
        usual = torch.tensor(np.log(np.column_stack([own, whole])) / 2, dtype=torch.float32)
        by_tier = zip(self.macro(usual[:contents]), self.cells(usual[contents:]), strict=True)
        first, bias, last, last_bias = map(torch.cat, by_tier)
        for_macro, for_cells, tier_bias = self.tier_weights
        return [
            torch.from_numpy(scales),
            first,
            bias.T.contiguous(),
            last * self._output_scales[:, None],
            last_bias * self._output_scales,
            _LOGIT_SCALE * self.idle_logits[:, 0],
            torch.stack([-for_cells.exp(), for_macro.exp(), _LOGIT_SCALE * tier_bias]),
        ]

    def forward(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """Return the probability of each choice in the action mask, and the state values."""
        return _Compiled.apply(inputs, self._layout, *self._weights())

    def frozen(self) -> Callable[[Inputs], tuple[Array, Array]]:
        """Return a fast, NumPy-only forward pass of the actor and critic as they are now."""
        weights = Weights(*(each.numpy(force=True) for each in self._weights()))
        return lambda inputs: kernels.forward(inputs, self._layout, weights)[:2]

    def log_probability(self, by_option: Tensor, actions: Array) -> Tensor:
        """Return the log-probability of each action in `actions[batch, entry]`.

        On a shared band either the macro station or the cells send, so the others' choices are left
        out.
        """
        options = actions + np.append(0, self._layout.first_option[:-1].astype(int))
        counts = np.ones(actions.shape, np.float32)
        if self._network.shared_band:
            counts[:, 1:] = self._layout.tier_of != 1 - actions[:, :1]
        chosen = by_option.gather(1, torch.from_numpy(options))
        return (chosen.log() * torch.from_numpy(counts)).sum(1)

    def rates(self, by_option: Tensor) -> Tensor:
        """Return how often each option of a `MultiDiscrete` action is played, over a batch.

        `by_option` holds every option's probability. The first component, which chooses between the
        macro station and the cells, is left out. Where those two cannot send at once, a station's
        option counts only if that component lets the station send.
        """
        tiers, options = by_option.split([_TIERS, by_option.shape[1] - _TIERS], 1)
        if not self._network.shared_band:
            return options.mean(0)
        by_tier = pad(tiers, (0, 1), value=1).T @ options / len(options)
        tier_of = self._layout.tier_of.repeat(np.diff(self._layout.first_option).astype(int))
        return by_tier.gather(0, torch.from_numpy(tier_of.astype(int))[None])[0]


def _layout_of(network: Network) -> Layout:
    queues, cells = network.queues, range(1, network.shape[0]) if network.caches_change else ()
    # Each action entry picks one of a station's queues, using the queues' send logits (output 1),
    # fetch logits (2) or eviction logits (3).
    entries = [(station, 1) for station in network.station_of]
    entries += [(cell, output) for output in (2, 3) for cell in cells]
    sources = [0] * _TIERS
    for entry, (station, output) in enumerate(entries):
        own_queues = np.arange(queues.first_at[station], queues.first_at[station + 1])
        sources += [entry, *(len(entries) + output * queues.size + own_queues)]
    first_option = np.cumsum([_TIERS, *actions_of(network, "factored").sizes])
    tier_of = [int(station == 0) if output == 1 else 2 for station, output in entries]
    first_queue = [0, network.shape[1], queues.size]
    indices = queues.column, first_queue, first_option, sources, tier_of
    # Numba vectorises a loop only if it knows that no index is negative.
    return Layout._make(np.array(each, np.uint64) for each in indices)
