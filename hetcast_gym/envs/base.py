"""The set-up and reset logic that the single env and the vector env share."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from hetcast_gym.model.actions import make_actions
from hetcast_gym.model.checks import checked_fields
from hetcast_gym.model.fields import FIELDS, fields_of
from hetcast_gym.model.masks import masker
from hetcast_gym.model.state import State, empty_state, observer, rows_by_attribute
from hetcast_gym.rendering import RENDER_MODES, Viewer
from hetcast_gym.scenario import Scenario, ScenarioLike, load_scenario
from hetcast_gym.support import Array, InputError, choices, quoted, read_only_property
from hetcast_gym.traffic import ArrivalProcess

METADATA: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 4}

# An unknown reset option with one of these prefixes is refused as a typo of a known option.
_OPTION_STEMS = "que", "cach", "power", "fad"
_MAKE_ANOTHER = "Make another env with the new value."


class EnvBase:
    """A base class that stores an env's constructor arguments and parses its reset options."""

    scenario: Scenario = read_only_property("scenario", _MAKE_ANOTHER)
    action_mode: str = read_only_property("action_mode", _MAKE_ANOTHER)
    traffic: ArrivalProcess | None = read_only_property("traffic", _MAKE_ANOTHER)
    _spec: EnvSpec | None = None
    _state: State
    _batch: tuple[int, ...] = ()
    """The leading shape of observations and masks, which is empty for a single env."""

    def _set_up(
        self,
        scenario: ScenarioLike,
        action_mode: str | None,
        traffic: ArrivalProcess | None,
        render_mode: str | None,
        continuing: bool,
    ) -> None:
        self._scenario, self._traffic = load_scenario(scenario), traffic
        self._network = self.scenario.network
        self._empty = empty_state(self._network, 1)
        self._action_mode = action_mode or self.scenario.action_mode
        self._actions = make_actions(self._network, self.action_mode)
        self.render_mode, self.continuing = render_mode, continuing
        self._viewer = Viewer(self.scenario, render_mode, METADATA["render_fps"])

    def _bind(self) -> None:
        """Bind the numba kernels' arguments once, since gathering them would dominate a step."""
        self._observation = observer(self._network, self._state, self._batch)
        self._masks = masker(self._network, self._state, self._actions.mask_sends, self._batch)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(["_advance", "_observation", "_masks"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def action_masks(self) -> Array:
        """Return the current int8 action mask, with 0 for actions that would be useless.

        With factored actions, the masks of the action's entries are concatenated. A vector env
        returns a row for each of its envs.
        """
        return self._masks()

    @property
    def continuing(self) -> bool:
        """Whether a reset without a seed keeps the queues. It may be changed at any time."""
        return self._continuing

    @continuing.setter
    def continuing(self, value: bool) -> None:
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"continuing must be True or False, not {quoted(value)}.")
        self._continuing = bool(value)

    def _require_other_futures(self) -> None:
        """Raise if the arrivals replay a log, since a new random seed cannot change those."""
        if self.scenario.replay is not None and self.traffic is None:
            raise InputError(
                "A replayed log has one future, so a new generator cannot change its arrivals. "
                "Reset with a seed to start elsewhere in the log, or plan on scenario.fitted()."
            )

    def _start_of(
        self, options: dict[str, Any] | None, envs: int, seeded: bool
    ) -> dict[str, Array]:
        """Return the queues, caches and fading states to start from, keyed by `State` attribute."""
        # Unknown options are allowed, since wrappers and env checkers pass their own. Only likely
        # typos of our options raise.
        for key in options or {}:
            if key not in FIELDS and str(key).lower().startswith(_OPTION_STEMS):
                raise InputError(f"Unknown reset option {quoted(key)}. {choices(key, FIELDS)}")
        network = self._network
        given = rows_by_attribute(network, checked_fields(network, options or {}, envs))
        if self.continuing and not seeded:
            return given
        restarted = [field.attribute for field in fields_of(network) if field.restarts]
        return {attribute: getattr(self._empty, attribute) for attribute in restarted} | given

    @property
    def spec(self) -> EnvSpec | None:
        """The env's Gymnasium `EnvSpec`, in which a `Scenario` is stored as a dict to suit JSON."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            keywords = dict(spec.kwargs)
            if not isinstance(keywords.get("scenario", ""), str):
                keywords["scenario"] = self.scenario.with_limits().to_dict()
            if isinstance(keywords.get("autoreset_mode"), AutoresetMode):
                keywords["autoreset_mode"] = keywords["autoreset_mode"].value
            spec = replace(spec, kwargs=keywords)
        self._spec = spec
