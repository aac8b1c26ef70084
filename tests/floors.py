"""Print pins for the lowest versions that pyproject.toml allows. `make floors` tests with them."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
EXTRAS = ["agents", "cluster", "logs", "minari", "pettingzoo"]


def floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
    pattern = r"([\w.-]+)(?:\[.*\])?>=([\d.]+)"
    return dict(re.match(pattern, each).groups() for each in project["dependencies"] + extras)


if __name__ == "__main__":
    # Older builds of torch for Linux bring gigabytes of CUDA, so it stays at the usual pin.
    pins = [f"{name}=={version}" for name, version in floors().items() if name != "torch"]
    print("\n".join(pins), (ROOT / "constraints.txt").read_text(), sep="\n")
