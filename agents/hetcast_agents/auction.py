"""The best schedule for what each send gains, and what each content's sends cost the others."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hetcast_baselines.internal import cells_on_air, turns_of
from hetcast_gym.internal import Network


class Gains(NamedTuple):
    """What each send saves in W, less its weighted power."""

    idle: Tensor  # [content, batch]: W with nothing sent
    macro: Tensor  # [content, batch]
    cells: Tensor  # [content, batch, cell]: one cell sends it
    together: Tensor  # [content, batch]: every cell that caches it sends it


class _Offer(NamedTuple):
    """What one tier would send."""

    gain: Tensor  # [batch]
    without: Tensor  # [content, batch]: the gain if that content could not be sent
    sends: Tensor  # [batch, channel], of this tier


class Auction:
    """Each station offers its best sends, one a channel; those that may send together compete."""

    def __init__(self, network: Network) -> None:
        self._network, self._turns = network, turns_of(network)
        self._channels = torch.tensor(network.channels)
        station_of = network.station_of[network.channels[0] :]
        self._cell_of = torch.tensor(station_of - 1)
        place = np.arange(network.channels[0], len(network.station_of))
        self._place_of = torch.tensor(place - network.first_channel[station_of])
        clashing = [network.cached[list(cells)].sum(axis=0) > 1 for cells in network.interference]
        self._never_together = torch.tensor(np.any([np.zeros(network.shape[1]), *clashing], axis=0))

    def schedules(self, gains: Gains, waiting: Tensor) -> Tensor:
        """`waiting[content, batch, cell]` is true where a cell's queue holds a request."""
        macro, cells, together = self._offers(gains)
        content = together.sends[:, :1]
        wanted = waiting[(content[:, 0] - 1).clamp(min=0), torch.arange(len(content))]
        in_unison = content * (wanted[:, self._cell_of] & (self._place_of == 0))
        by_cells = torch.where((together.gain > cells.gain)[:, None], in_unison, cells.sends)
        if not self._network.shared_band:
            return torch.cat([macro.sends, by_cells], 1)
        macro_wins = (macro.gain >= cells.gain.maximum(together.gain))[:, None]
        return torch.cat([macro.sends * macro_wins, by_cells * ~macro_wins], 1)

    def best_gains(self, gains: Gains) -> tuple[Tensor, Tensor]:
        """The best total gain `[batch]`, and the best without each content `[content, batch]`."""
        macro, cells, together = self._offers(gains)
        join = torch.maximum if self._network.shared_band else torch.add
        return (
            join(macro.gain, cells.gain.maximum(together.gain)),
            join(macro.without, cells.without.maximum(together.without)),
        )

    def _offers(self, gains: Gains) -> tuple[_Offer, _Offer, _Offer]:
        """The macro station's, the cells' each on its own, and theirs of one content together."""
        macro = _of_one_station(gains.macro, self._channels[:1])
        by_cell, together = gains.cells, gains.together
        if not self._network.shared_band:  # what the macro station sends is gone for the cells
            contents = torch.arange(1, len(together) + 1)[:, None, None]
            gone = (macro.sends == contents).any(2)
            by_cell, together = (
                by_cell.masked_fill(gone[..., None], 0),
                together.masked_fill(gone, 0),
            )
        together = together.masked_fill(self._never_together[:, None], 0)
        return (
            macro,
            self._of_cells(by_cell),
            _of_one_station(together, torch.ones(1, dtype=torch.long)),
        )

    def _of_cells(self, gains: Tensor) -> _Offer:
        best, without, sends = _best_sends(gains, self._channels[1:])
        if self._network.interference:
            claims = np.pad(best.numpy(), ((0, 0), (1, 0)))
            on_air = torch.from_numpy(cells_on_air(self._turns, claims)[:, 1:])
            best, without, sends = best * on_air, without * on_air, sends * on_air
        return _Offer(best.sum(-1), without.sum(-1), sends[self._place_of, :, self._cell_of].T)


def _of_one_station(gains: Tensor, channels: Tensor) -> _Offer:
    best, without, sends = _best_sends(gains[..., None], channels)
    return _Offer(best[:, 0], without[..., 0], sends[..., 0].T)


def _best_sends(gains: Tensor, channels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From `gains[content, batch, station]`: each station's total, that total without each
    content, and its sends `[place, batch, station]`, best first."""
    left, places = gains.relu(), []
    for place in range(max(channels.tolist(), default=1)):
        gain, content = left.max(0, keepdim=True)
        gain = gain * (place < channels)
        left = left.scatter_add(0, content, -gain)
        places.append((gain, content))
    total, runner_up = sum(gain for gain, _ in places), left.amax(0, keepdim=True)
    assert isinstance(total, Tensor)
    without = total.expand_as(gains).clone()
    for gain, content in reversed(places):  # a place that is empty must not undo an earlier one
        without.scatter_(0, content, torch.where(gain > 0, total - gain + runner_up, total))
    return total[0], without, torch.cat([(content + 1) * (gain > 0) for gain, content in places])
