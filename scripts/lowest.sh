#!/bin/sh
# Print pip constraints that hold every package to the lowest release that pyproject.toml allows.
set -eu
cd "$(dirname "$0")/.."

sed -n '/^dependencies = /,/^\[tool\./p' pyproject.toml |
    grep -oE '"[A-Za-z0-9_.-]+(\[[^]]*\])?>=[0-9.]+' |
    sed -E 's/^"//; s/\[.*\]//; s/>=/==/' | sort -u
