"""Loading a scenario from a built-in name, a TOML file or a dict."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hetcast_gym.scenario.builtin import NUMBERED_NAMES, SCENARIOS, named_keys
from hetcast_gym.scenario.definition import Scenario
from hetcast_gym.scenario.generator import random_scenario
from hetcast_gym.support import InputError, PathLike, choices, encoding_of, quoted
from hetcast_gym.support.limits import MAX_FILE_BYTES

ScenarioLike = Scenario | Mapping[str, Any] | PathLike


def load_scenario(source: ScenarioLike) -> Scenario:
    """Load and validate a scenario, which is a network together with its traffic.

    Args:
        source: A built-in name or Gymnasium id, a TOML file's path, a dict, or a `Scenario`.
            A name such as "random-7" gives `random_scenario(7)`.

    Raises:
        InputError: If there is no such scenario, or if a key is invalid. The message names the key.
    """
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        return Scenario(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A scenario is a name, a TOML file or a dict, not {quoted(source)}.")
    if isinstance(source, str) and (keys := named_keys(source)) is not None:
        return Scenario(keys)
    drawn = re.fullmatch(r"random-([0-9]{1,30})", source) if isinstance(source, str) else None
    if drawn and not Path(source).is_file():
        return random_scenario(int(drawn[1]))
    path = Path(source).expanduser()
    if not os.path.isfile(path):  # noqa: PTH113  (Path.is_file raises on a name that is too long)
        hint = choices(source, [*SCENARIOS, *NUMBERED_NAMES])
        if os.path.isfile(f"{path}.toml"):  # noqa: PTH113
            hint = f"Did you mean {quoted(f'{source}.toml', 300)}?"
        raise InputError(
            f"{quoted(str(source), 300)} is neither a file nor a built-in scenario. {hint}"
        )
    try:
        keys = {"name": path.stem[:200], **_read_toml(path)}
        if isinstance(replay := keys.get("replay"), dict) and isinstance(replay.get("file"), str):
            replay["file"] = str(path.resolve().parent / replay["file"])
        return Scenario(keys)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_toml(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"larger than the limit of {MAX_FILE_BYTES // 2**20} MiB.")
    raw = path.read_bytes()
    if (encoding := encoding_of(raw)) is None:
        raise InputError("not a text file. Save it as UTF-8.")
    text = raw.decode(encoding).removeprefix("\ufeff")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}") from None
