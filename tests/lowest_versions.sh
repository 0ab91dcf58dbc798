#!/usr/bin/env bash
# Run a small study on the lowest version of each library that pyproject.toml allows.
set -euo pipefail
cd "$(dirname "$0")/.."
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT

"${PYTHON:-python3}" -m venv "$folder"
"$folder/bin/python" > "$folder/lowest.txt" << END
import tomllib
with open("pyproject.toml", "rb") as stream:
    for requirement in tomllib.load(stream)["project"]["dependencies"]:
        assert ">=" in requirement, f"{requirement} has no lowest version"
        print(requirement.replace(">=", "=="))
END
"$folder/bin/pip" install --quiet --no-compile --only-binary :all: -r "$folder/lowest.txt" . pytest hypothesis

# Without the checkout on the path, Numba keeps these kernels apart from those of other versions.
env -u PYTHONPATH "$folder/bin/pytest" -m slow -p no:cacheprovider tests/test_lowest.py
