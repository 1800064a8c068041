"""Print the path of the `newest` or the `oldest` supported Python on this machine."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

PROBE = """
import ensurepip, sys, sysconfig, venv
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
assert not sysconfig.get_config_var("Py_GIL_DISABLED")
print(*sys.version_info[:3])
"""


def interpreters() -> dict[tuple[int, ...], Path]:
    """Those on the PATH, and those of pyenv and uv, that can make a virtual environment."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")) / "versions"
    uv = Path(os.environ.get("UV_PYTHON_INSTALL_DIR", Path.home() / ".local/share/uv/python"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("*/bin"), *uv.glob("*/bin")]
    paths = [Path(sys.executable)]
    for folder in folders:
        paths += [it for it in folder.glob("python3.*") if re.fullmatch(r"python3\.\d+", it.name)]
    found: dict[tuple[int, ...], Path] = {}
    for path in filter(lambda it: os.access(it, os.X_OK), paths):
        probe = subprocess.run([path, "-c", PROBE], capture_output=True, text=True)
        if probe.returncode == 0:
            found.setdefault(tuple(map(int, probe.stdout.split())), path)
    return found


def main(which: str) -> None:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    floor = tuple(map(int, re.findall(r"\d+", project["requires-python"])[:2]))
    found = {version: path for version, path in interpreters().items() if version >= floor}
    version = {"newest": max, "oldest": min}[which](found)
    if which == "newest" and version[:2] == floor:
        print(
            "NOTE: this machine has no Python newer than {}.{}.".format(*floor),
            "Releases of JAX and pandas that need a newer one go untested.",
            file=sys.stderr,
        )
    if which == "oldest" and version[:2] != floor:
        print("NOTE: this machine has no Python {}.{} to test.".format(*floor), file=sys.stderr)
    print(found[version])


if __name__ == "__main__":
    main(sys.argv[1])
