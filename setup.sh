#!/bin/sh
# Install elgm and naomi into .venv, then run the demo or the tests. Safe to run again.
# This is plain POSIX shell, so that macOS's bash 3.2 runs it too.
set -eu
cd "$(dirname "$0")"

usage="Usage: ./setup.sh                  install, then fit a simulated country into naomi-demo/
       ./setup.sh test [ARGS...]   install, then run the tests (ARGS go to pytest)
       ./setup.sh install          only install
Set PYTHON to choose the interpreter (3.11 or later). For Windows, see docs/install.md."

# scikit-sparse is built from source, and gets a slow BLAS without OpenBLAS.
solver_packages="python3 python3-venv python3-dev g++ libsuitesparse-dev libopenblas-dev"
browser_packages="chromium chromium-driver"

say() { printf '==> %s\n' "$*" >&2; }
die() { printf 'setup.sh: %s\n' "$*" >&2; exit 1; }
has() { command -v "$1" >/dev/null; }
quietly() { "$@" >/dev/null 2>&1; }
is_root() { [ "$(id -u)" = 0 ]; }

can_be_root() {
    is_root || { has sudo && { quietly sudo -n true || { [ -t 0 ] && sudo -v; }; }; }
}

as_root() {
    if is_root; then "$@"; else sudo "$@"; fi
}

# Fails unless every package in the list $1 ends up installed.
install_system_packages() {
    has apt-get || return 1
    packages=$1
    set --
    for package in $packages; do
        [ "$(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || set -- ${1+"$@"} "$package"
    done
    [ $# -gt 0 ] || return 0
    can_be_root || { say "Without root or sudo, these cannot be installed: $*"; return 1; }
    say "Installing system packages: $*"
    as_root apt-get update -qq || say "Some package lists could not be refreshed."
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@" >/dev/null
}

# Debian's Python has no pip without python3-venv, but anyone may download and unpack Debian's wheel of it.
install_debian_pip() (
    venv_python=$PWD/.venv/bin/python
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    set -- -qq -o "Dir::State::Lists=$scratch/lists" -o "Dir::Cache=$scratch/cache"
    cd "$scratch" && mkdir -p lists/partial cache &&
        apt-get "$@" update 2>/dev/null &&
        apt-get "$@" download python3-pip-whl &&
        dpkg-deb -x python3-pip-whl*.deb . &&
        wheel=$(echo usr/share/python-wheels/pip-*.whl) &&
        "$venv_python" "$wheel/pip" install --quiet --no-index "$wheel"
)

is_recent() { quietly "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; }

# The python3 that comes with macOS is too old, and a newer one may be there only under its full name.
find_python() {
    if [ -n "${PYTHON:-}" ]; then set -- "$PYTHON"; else set -- python3 python3.13 python3.12 python3.11 python3.14; fi
    for python in "$@"; do
        if is_recent "$python"; then return 0; fi
    done
    die "Python 3.11 or later is needed, and '$1' is not that. Install it, or name it in PYTHON."
}

make_environment() {
    if quietly .venv/bin/python -m pip --version; then return 0; fi
    find_python
    say "Making the virtual environment .venv"
    "$python" -m venv --without-pip .venv
    quietly .venv/bin/python -m ensurepip --default-pip ||
        quietly "$python" -m pip --python .venv/bin/python install --quiet pip ||
        { has apt-get && install_debian_pip; } ||
        die "pip could not be installed. On Debian or Ubuntu, ask an administrator for: apt-get install python3-venv"
}

pip_install() { .venv/bin/python -m pip install --quiet --disable-pip-version-check "$@"; }

install_cholmod() {
    if quietly .venv/bin/python -c 'import sksparse.cholmod'; then return 0; fi
    if has brew && homebrew=$(brew --prefix suite-sparse 2>/dev/null) && [ -d "$homebrew" ]; then
        export SUITESPARSE_INCLUDE_DIR="$homebrew/include/suitesparse" SUITESPARSE_LIBRARY_DIR="$homebrew/lib"
    fi
    say "Building scikit-sparse, for CHOLMOD"
    { pip_install --editable '.[cholmod]' && .venv/bin/python -c 'import sksparse.cholmod'; } >.venv/cholmod.log 2>&1
}

solver_advice() {
    if has apt-get; then
        echo "sudo apt-get install $solver_packages"
    elif [ "$(uname)" = Darwin ]; then
        echo "brew install suite-sparse"
    else
        echo "installing a C++ compiler, and SuiteSparse with its headers"
    fi
}

install_all() {
    install_system_packages "$solver_packages" || true
    make_environment
    say "Installing the Python packages (a few minutes the first time)"
    # An older numba has wheels where the newest has none, and pip would otherwise try to build that from source.
    pip_install --prefer-binary --editable '.[dev]'
    # pip does not do this for an editable install, and Python may be set never to save what it compiles.
    .venv/bin/python -m compileall -q elgm naomi
    if install_cholmod; then return 0; fi
    say "CHOLMOD could not be built (see .venv/cholmod.log), so elgm's own solver will be used."
    say "For CHOLMOD, run this script again after: $(solver_advice)"
}

case ${1:-demo} in
    demo)
        install_all
        say "Running the demo"
        .venv/bin/naomi demo --out naomi-demo
        say "Open naomi-demo/report.html in a browser. To use the naomi command: source .venv/bin/activate"
        ;;
    test)
        shift
        install_all
        { has chromium && has chromedriver; } || install_system_packages "$browser_packages" ||
            say "The tests that need a browser will be skipped."
        # Old shells take an empty "$@" for an unset variable.
        exec .venv/bin/python -m pytest -n 2 ${1+"$@"}
        ;;
    install) install_all ;;
    -h | --help) echo "$usage" ;;
    *) echo "$usage" >&2; exit 2 ;;
esac
