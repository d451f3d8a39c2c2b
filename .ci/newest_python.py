"""Print the path of the newest released Python that is on the PATH or kept by pyenv."""

import os
import re
import subprocess
import sys
from pathlib import Path


def version_of(python: Path) -> tuple[int, ...]:
    """Empty for a prerelease, and for a shim of pyenv that leads to no Python."""
    said = subprocess.run([python, "--version"], capture_output=True, text=True).stdout
    found = re.fullmatch(r"Python (\d+)\.(\d+)\.(\d+)", said.strip())
    return tuple(map(int, found.groups())) if found else ()


pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
pythons = [each for folder in folders for each in folder.glob("python3.*")]
pythons = [each for each in pythons if re.fullmatch(r"python3\.\d+", each.name)]
print(max([Path(sys.executable), *pythons], key=version_of))
