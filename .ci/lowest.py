"""Print each required dependency, pinned to the lowest version that is allowed."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
for requirement in project["project"]["dependencies"]:
    name, version = requirement.split(">=")
    print(f"{name}=={version}")
