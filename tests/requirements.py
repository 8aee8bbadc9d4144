"""Print the dependencies in pyproject.toml for pip. With --oldest, pin each to the oldest release that it admits."""

import sys
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
    for requirement in project["dependencies"]:
        print(requirement.replace(">=", "==") if "--oldest" in sys.argv else requirement)
