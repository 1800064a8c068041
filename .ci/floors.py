"""Print pip constraints that hold each requirement in pyproject.toml at its floor."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        wanted, separator, marker = requirement.partition(";")
        if floor := re.match(r"([\w.-]+).*>=\s*([\w.]+)", wanted):
            print(f"{floor[1]}=={floor[2]}{separator}{marker}")
