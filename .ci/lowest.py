"""Prints the lowest versions that pyproject.toml declares, as constraints for pip.

With --by-python, only those that differ between Pythons: the others' floors may be too old for a newer one.
"""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    found = re.fullmatch(r"([\w-]+)>=([\d.]+)[^;]*(;.*)?", requirement)
    if found is None:
        sys.exit(f"{requirement!r} declares no lowest version.")
    name, floor, marker = found.groups("")
    if marker or "--by-python" not in sys.argv:
        print(f"{name}=={floor}{marker}")
