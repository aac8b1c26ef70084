"""The distribution over `MultiDiscrete` actions that the `residual-ppo` actor's logits define.

A factored action is a vector of *entries*. The first picks the *tier* that transmits: the macro
station or the small cells. Then comes one entry per channel, and, if caches change, a fetch and an
eviction per cell, which together form a *swap*. In shapes, N is the number of cells and K the
number of candidate contents that the actor offers for a choice.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

# The logit of an option that must not be chosen.
NEVER = -1e9


class Candidates(NamedTuple):
    """The K contents that each of N cells may cache, or may evict. Fields are `[batch, N, K]`."""

    contents: Tensor
    """Each candidate's content number, counted from 1. An unused position holds 0."""
    future_value: Tensor
    """The cost that caching the content saves on future requests, scaled to a logit."""
    backlog_value: Tensor
    """The cost that caching the content saves on requests that already wait, scaled to a logit. It
    does not count if a broadcast in this slot serves those requests."""


class Swaps(NamedTuple):
    fetches: Candidates
    evictions: Candidates
    threshold: Tensor
    """`[batch, N]`: the least saving for which a cell changes its cache, scaled to a logit."""


class Logits(NamedTuple):
    """An actor's logits for a batch of states, with N cells and K candidate sends per station."""

    tier: Tensor
    """`[batch]`: the logit for letting the macro station transmit instead of the small cells."""
    sends: Tensor
    """`[batch, N+1, 1 + K]`: each station's logits for idling and for its K candidate sends."""
    contents: Tensor
    """`[batch, N+1, 1 + K]`: the content number that each logit in `sends` refers to (0 is idle).
    """
    giving_way: Tensor | None = None
    """`[batch, N+1]`: the logit for staying idle so that an interfering cell can transmit, relative
    to the station's best send."""
    swaps: Swaps | None = None
    independent_tiers: bool = False
    """Whether the cells choose without knowing what the macro station sends."""


class _Play(NamedTuple):
    sends: Tensor
    """`[batch, N+1, channel]`: what each channel sends, as an index into its station's logits."""
    swaps: Tensor | None
    """`[batch, N, 2]`: the content that each cell fetches, and the content that it evicts."""
    log_probability: Tensor


class Choices:
    """A distribution over factored actions, which are sampled one part after another.

    First comes the tier that transmits (the macro station or the small cells). Next, each station
    picks a different content for each of its channels. Last, each cell picks a content to fetch and
    a content to evict.

    An action's probability counts only the choices that take effect. It leaves out the sends of the
    tier that does not transmit, the sends of a cell that an interfering cell silences, and an
    eviction without a fetch.
    """

    def __init__(self, logits: Logits, seen: dict[str, Tensor], sizes: Tensor, masks: Any) -> None:
        """Build the distribution from an actor's logits and the observations `seen`.

        `sizes` gives each action entry's number of options. `masks` are the env's masks, or None.
        """
        self._logits, self._tier, self._sends = logits, logits.tier, logits.sends
        device = self._tier.device
        self._shared, self._conflicts = seen["shared_band"][:, 0] > 0, seen.get("rivals")
        self._channels, self._entries = seen["channels"].long(), len(sizes)
        first_entry = 1 + self._channels.cumsum(1) - self._channels
        # Channels that a station lacks point to a dummy action entry, one past the last.
        place = torch.arange(int(self._channels.max()), device=device)
        self._send_entries = (first_entry[..., None] + place).masked_fill(
            place >= self._channels[..., None], self._entries
        )
        if logits.swaps is not None:
            cells = self._channels[:, 1:] > 0
            fetch = self._channels.sum(1, keepdim=True) + cells.cumsum(1)
            self._swap_entries = torch.stack([fetch, fetch + cells.sum(1, keepdim=True)], 2)
            self._swap_entries[~cells | (seen["fetch_cost"] < 0)] = self._entries
        # An action identifies a content by its position among the station's queues, not its number.
        self._option_of = pad((seen["prices"] >= 0).cumsum(2), (1, 0)).gather(2, logits.contents)
        self._allowed, self._starts = None, (sizes.cumsum(0) - sizes).to(device)
        if masks is not None:
            self._allowed = torch.as_tensor(masks, device=device).reshape(len(self._tier), -1)
            self._sends = self._sends.masked_fill(self._masked(first_entry, self._option_of), NEVER)
            self._tier = self._tier.masked_fill(self._allowed[:, 1] == 0, NEVER).masked_fill(
                self._allowed[:, 0] == 0, -NEVER
            )

    def sample(self, *, deterministic: bool) -> tuple[Tensor, Tensor]:
        """Return sampled actions, `[batch, entries]`, and their log-probabilities."""
        probability = 0.5 if deterministic else torch.rand_like(self._tier)
        by_macro = (self._tier.sigmoid() > probability) & self._shared
        sends, swaps, log_probability = self._play(by_macro, None, None, deterministic)
        return self._actions(by_macro, sends, swaps), log_probability

    def most_likely(self) -> Tensor:
        """Return the greedy actions of `sample(deterministic=True)`, but faster.

        In the common case (one channel per station, a shared band, no interference and no swaps),
        an argmax suffices and no probabilities are computed.
        """
        logits = self._logits
        one_choice_each = self._send_entries.shape[2] == 1 and logits.giving_way is None
        if not (one_choice_each and logits.swaps is None and self._shared.all()):
            return self.sample(deterministic=True)[0]
        return self._actions(self._tier.sigmoid() > 0.5, self._sends.argmax(2, keepdim=True), None)

    def _actions(self, by_macro: Tensor, sends: Tensor, swaps: Tensor | None) -> Tensor:
        actions = sends.new_zeros(len(by_macro), self._entries + 1)
        actions[:, 0] = by_macro
        options = self._option_of.gather(2, sends)
        actions.scatter_(1, self._send_entries.flatten(1), options.flatten(1))
        if swaps is not None:
            actions.scatter_(1, self._swap_entries.flatten(1), swaps.flatten(1))
        return actions[:, :-1]

    def log_prob(self, actions: Tensor) -> Tensor:
        def at(entries: Tensor) -> Tensor:
            return pad(actions.long(), (0, 1)).gather(1, entries.flatten(1)).view_as(entries)

        sends = _index_of(at(self._send_entries)[..., None], self._option_of[:, :, None])[..., 0]
        swaps = None if self._logits.swaps is None else at(self._swap_entries)
        return self._play(actions[:, 0] > 0, sends, swaps, False).log_probability

    def tier_entropy(self) -> Tensor:
        """Return the entropy of the choice between the macro station and the cells, `[batch]`.

        An entropy bonus keeps both in use. Stations that never get to send cannot learn what to
        send, and so they keep looking worse.
        """
        tier = self._tier.clamp(-30, 30)
        return (-logsigmoid(-tier) - tier * tier.sigmoid()) * self._shared

    def _masked(self, entries: Tensor, options: Tensor) -> Tensor:
        """Return whether the env's action masks forbid each choice in `options[batch, station, K]`.

        `entries[batch, station]` says which entry of the `MultiDiscrete` action the choices are
        for.
        """
        if self._allowed is None:
            return torch.zeros_like(options, dtype=torch.bool)
        places = self._starts[entries.clamp(max=self._entries - 1)][..., None] + options
        return self._allowed.gather(1, places.flatten(1)).view_as(options) == 0

    def _play(
        self, by_macro: Tensor, sends: Tensor | None, swaps: Tensor | None, greedy: bool
    ) -> _Play:
        """Return the sends and cache swaps, together with their joint log-probability.

        `sends` and `swaps` are evaluated if they are given, and are drawn if they are None.
        """
        contents, for_cells = self._logits.contents, self._sends[:, 1:]
        macro, macro_log = self._draw(self._sends[:, :1], slice(1), sends, greedy)
        from_macro = contents[:, :1].gather(2, macro)
        if not (self._shared.all() or self._logits.independent_tiers):
            # On separate bands both tiers transmit, so no cell should repeat the macro station's
            # send.
            sent_by_macro = _among(contents[:, 1:], from_macro) & ~self._shared[:, None, None]
            for_cells = for_cells.masked_fill(sent_by_macro, NEVER)
        cells, cell_logs = self._draw(for_cells, slice(1, None), sends, greedy)
        unsilenced = self._unsilenced(cells.any(2))
        cell_log = (cell_logs * unsilenced).sum(1)
        tier_log = logsigmoid(torch.where(by_macro, self._tier, -self._tier))
        on_one_band = tier_log + torch.where(by_macro, macro_log[:, 0], cell_log)
        log_probability = torch.where(self._shared, on_one_band, macro_log[:, 0] + cell_log)
        if self._logits.swaps is not None:
            from_macro = from_macro * (by_macro | ~self._shared)[:, None, None]
            own = contents[:, 1:].gather(2, cells) * (unsilenced & ~by_macro[:, None])[..., None]
            served = torch.cat([own, from_macro.expand_as(own)], 2)
            swaps, swap_log = self._swap(self._logits.swaps, served, swaps, greedy)
            log_probability = log_probability + swap_log.sum(1)
        return _Play(torch.cat([macro, cells], 1), swaps, log_probability)

    def _draw(
        self, logits: Tensor, stations: slice, given: Tensor | None, greedy: bool
    ) -> tuple[Tensor, Tensor]:
        """Pick a send for each channel of the given stations, without repeating a content."""
        picks: list[Tensor] = []
        log_probability = logits.new_zeros(logits.shape[:2])
        for place in range(self._send_entries.shape[2]):
            exists, offered = place < self._channels[:, stations], logits
            if picks:
                sent = torch.zeros_like(logits, dtype=torch.bool).scatter(
                    2, picks[-1], picks[-1] > 0
                )
                offered = logits = logits.masked_fill(sent, NEVER)
            if self._logits.giving_way is not None:
                offered = _giving_way(offered, self._logits.giving_way[:, stations], picks)
            known = None if given is None else given[:, stations, place, None]
            pick, log_pick = _pick(offered, known, greedy)
            picks.append(pick * exists[..., None])
            log_probability = log_probability + log_pick * exists
        return torch.cat(picks, 2), log_probability

    def _swap(
        self, swaps: Swaps, served: Tensor, given: Tensor | None, greedy: bool
    ) -> tuple[Tensor, Tensor]:
        """Pick each cell's fetch and eviction, and return them with their log-probability.

        `served[batch, N, any]` lists the contents that each cell's users receive in this slot.
        """

        def logits(candidates: Candidates, sign: int, side: int) -> Tensor:
            contents, future_value, backlog_value = candidates
            closed = (contents == 0) | self._masked(self._swap_entries[..., side], contents)
            return (sign * (future_value + backlog_value * ~_among(contents, served))).masked_fill(
                closed, NEVER
            )

        to_fetch, to_evict = logits(swaps.fetches, 1, 0), logits(swaps.evictions, -1, 1)
        gains = to_fetch + to_evict.amax(2, keepdim=True) - swaps.threshold[..., None]
        fetchable, evictable = pad(swaps.fetches.contents, (1, 0)), swaps.evictions.contents
        fetch = evict = None
        if given is not None:
            fetch, evict = (
                _index_of(given[..., :1], fetchable),
                _index_of(given[..., 1:], evictable),
            )
        fetch, fetch_log = _pick(pad(gains, (1, 0)), fetch, greedy)
        evict, evict_log = _pick(to_evict, evict, greedy)
        chosen = torch.cat([fetchable.gather(2, fetch), evictable.gather(2, evict)], 2)
        return chosen * (fetch > 0), fetch_log + evict_log * (fetch[..., 0] > 0)

    def _unsilenced(self, sending: Tensor) -> Tensor:
        """Return which cells are free to transmit, `[batch, N]`, given which cells try to send.

        As in the env, a cell is silenced when an interfering cell with a lower number transmits.
        """
        free = torch.ones_like(sending)
        if self._conflicts is not None:
            silences = self._conflicts[:, 1:, 1:].triu(1) > 0
            for cell in range(sending.shape[1]):
                free = free & ~(silences[:, cell] & (sending & free)[:, cell, None])
        return free


def _giving_way(logits: Tensor, against: Tensor, picks: list[Tensor]) -> Tensor:
    """Adjust the send logits so that a cell can stay idle in favour of an interfering cell.

    The cell decides this on its first channel. If it idles there, its other channels idle too.
    """
    idle, sends = logits[..., :1], logits[..., 1:]
    if picks:
        return torch.cat([idle, sends.masked_fill(picks[0] == 0, NEVER)], 2)
    return torch.cat([idle.maximum(sends.amax(2, keepdim=True) + against[..., None]), sends], 2)


def _pick(logits: Tensor, given: Tensor | None, greedy: bool) -> tuple[Tensor, Tensor]:
    """Return an index into the last axis of `logits`, `[..., 1]`, and its log-probability.

    The index is `given` if that is not None. Otherwise it is the argmax if `greedy`, or a sample.
    """
    log_probabilities = logits.log_softmax(-1)
    if given is not None:
        pick = given
    elif greedy:
        pick = logits.argmax(-1, keepdim=True)
    else:
        upto = log_probabilities.exp().cumsum(-1)
        pick = torch.searchsorted(upto, (1 - torch.rand_like(upto[..., :1])) * upto[..., -1:])
    return pick, log_probabilities.gather(-1, pick)[..., 0]


def _index_of(wanted: Tensor, among: Tensor) -> Tensor:
    """Return the index, `[..., 1]`, at which `wanted[..., 1]` first occurs in `among[..., K]`."""
    return (wanted == among).byte().argmax(-1, keepdim=True)


def _among(contents: Tensor, sent: Tensor) -> Tensor:
    """Return whether each of `contents[..., K]` is nonzero and occurs in `sent[..., any]`."""
    return (contents[..., None] == sent[..., None, :]).any(-1) & (contents > 0)
