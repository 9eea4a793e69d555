#!/bin/sh
# Install the checkout into a virtual environment, with CHOLMOD where possible.
# Usage: sh scripts/setup.sh [EXTRA]. A second run with nothing to do is quick.
set -eu
cd "$(dirname "$0")/.."

venv=${VENV:-.venv}
python=${PYTHON:-python3}
extra=${1:-}
packages="libsuitesparse-dev libopenblas-dev g++ python3-dev"

apt_install() {
    [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null || return 1
    echo "Installing system packages: $*"
    apt-get update -qq &&
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
}

pip_install() {
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$@"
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
    pip_install -e ".[cholmod]" 2>"$venv/cholmod.log" && return 0
    echo "scikit-sparse did not build: see $venv/cholmod.log"
    return 1
}

if [ ! -x "$venv/bin/pip" ]; then
    echo "Creating $venv"
    "$python" -m venv "$venv" || { apt_install python3-venv && "$python" -m venv "$venv"; }
fi

stamp="$venv/installed-${extra:-base}"
if ! cmp -s pyproject.toml "$stamp"; then
    echo "Installing sparseglmm${extra:+[$extra]} into $venv"
    pip_install -e ".${extra:+[$extra]}"
    cp pyproject.toml "$stamp"
fi

if ! "$venv/bin/python" -c "import sksparse.cholmod" 2>/dev/null && ! install_cholmod; then
    echo "Going on with SciPy's SuperLU, which gives the same results. For CHOLMOD, run this first:"
    if [ "$(uname)" = Darwin ]; then
        echo "    brew install suite-sparse"
    else
        echo "    sudo apt-get install $packages"
    fi
fi
