"""Print each requirement in pyproject.toml, pinned to its lowest declared version."""

import re
import tomllib
from pathlib import Path

FOR_DEVELOPERS = ("test", "lint", "docs", "benchmark")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [v for name, v in project["optional-dependencies"].items() if name not in FOR_DEVELOPERS]
for requirement in [*project["dependencies"], *(each for extra in extras for each in extra)]:
    specifier, semicolon, marker = requirement.partition(";")
    if not (floor := re.match(r"([\w.-]+).*>=\s*([\w.]+)", specifier)):
        raise SystemExit(f"{requirement} declares no lowest version.")
    print(f"{floor[1]}=={floor[2]}{semicolon}{marker}")
