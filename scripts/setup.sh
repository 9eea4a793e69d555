#!/bin/sh
# Install the checkout into a virtual environment, with CHOLMOD where possible.
# Usage: sh scripts/setup.sh [EXTRA]. A second run with nothing to do is quick.
set -eu
cd "$(dirname "$0")/.."

venv=${VENV:-.venv}
python=${PYTHON:-python3}
extra=${1:-}
packages="libsuitesparse-dev libopenblas-dev g++ python3-dev"
log="$venv/setup.log"
mkdir -p "$venv"

# Runs a command with its output in the log, whose end is shown if the command fails.
quietly() {
    "$@" >>"$log" 2>&1 && return 0
    tail -n 15 "$log" >&2
    echo "That step failed; $log has all its output." >&2
    return 1
}

apt_install() {
    [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null || return 1
    echo "Installing system packages: $*"
    quietly apt-get update &&
        quietly env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "$@"
}

pip_install() {
    "$venv/bin/python" -m pip install --disable-pip-version-check "$@"
}

# Sets $include to the folder that holds cholmod.h.
find_headers() {
    for include in "${SUITESPARSE_INCLUDE_DIR:-}" /usr/include/suitesparse /usr/include \
        /usr/local/include/suitesparse /opt/homebrew/include/suitesparse \
        "${CONDA_PREFIX:-/usr}/include/suitesparse"; do
        [ -f "$include/cholmod.h" ] && return 0
    done
    return 1
}

install_cholmod() {
    # shellcheck disable=SC2086
    find_headers || { apt_install $packages && find_headers; } || return 1
    echo "Installing scikit-sparse, for CHOLMOD"
    export SUITESPARSE_INCLUDE_DIR="$include"
    export SUITESPARSE_LIBRARY_DIR="${SUITESPARSE_LIBRARY_DIR:-${include%/include*}/lib}"
    pip_install -e ".[cholmod]" >>"$log" 2>&1 && return 0
    echo "scikit-sparse did not build: see $log"
    return 1
}

if [ ! -x "$venv/bin/pip" ]; then
    echo "Creating $venv"
    "$python" -m venv "$venv" >>"$log" 2>&1 ||
        { apt_install python3-venv || true; quietly "$python" -m venv "$venv"; }
fi

stamp="$venv/installed-${extra:-base}"
if ! cmp -s pyproject.toml "$stamp"; then
    echo "Installing sparseglmm${extra:+[$extra]} into $venv"
    quietly pip_install -e ".${extra:+[$extra]}"
    cp pyproject.toml "$stamp"
fi

if ! "$venv/bin/python" -c "import sksparse.cholmod" 2>/dev/null && ! install_cholmod; then
    echo "Going on without CHOLMOD; the results are the same. To have it, run this first:"
    if [ "$(uname)" = Darwin ]; then
        echo "    brew install suite-sparse"
    else
        echo "    sudo apt-get install $packages"
    fi
fi
