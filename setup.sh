#!/usr/bin/env bash
# Install elgm and naomi into .venv, then run the demo or the tests. Safe to run again.
set -euo pipefail
cd "$(dirname "$0")"

usage="Usage: ./setup.sh                  install, then fit a simulated country into naomi-demo/
       ./setup.sh test [ARGS...]   install, then run the tests (ARGS go to pytest)
       ./setup.sh install          only install
Set PYTHON to choose the interpreter (3.11 or later)."

python=${PYTHON:-python3}
# scikit-sparse is built from source, and gets a slow BLAS without OpenBLAS.
solver_packages=(python3 python3-venv python3-dev g++ libsuitesparse-dev libopenblas-dev)
browser_packages=(chromium chromium-driver)

say() { printf '==> %s\n' "$*" >&2; }
die() { printf 'setup.sh: %s\n' "$*" >&2; exit 1; }
has() { command -v "$1" >/dev/null; }

can_be_root() {
    [[ $EUID == 0 ]] && return
    has sudo && { sudo -n true 2>/dev/null || { [[ -t 0 ]] && sudo -v; }; }
}

as_root() {
    if [[ $EUID == 0 ]]; then "$@"; else sudo "$@"; fi
}

# Fails, having said why, unless every package named ends up installed.
install_system_packages() {
    local package missing=()
    has apt-get || { say "This system has no apt-get, so no system packages are installed."; return 1; }
    for package in "$@"; do
        [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    can_be_root || { say "Without root or sudo, these cannot be installed: ${missing[*]}"; return 1; }
    say "Installing system packages: ${missing[*]}"
    as_root apt-get update -qq || say "Some package lists could not be refreshed."
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Debian's Python has no pip without python3-venv, but anyone may download and unpack Debian's wheel of it.
install_debian_pip() (
    venv_python=$PWD/.venv/bin/python
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    own_lists=(-qq -o "Dir::State::Lists=$scratch/lists" -o "Dir::Cache=$scratch/cache")
    cd "$scratch" && mkdir -p lists/partial cache &&
        apt-get "${own_lists[@]}" update 2>/dev/null &&
        apt-get "${own_lists[@]}" download python3-pip-whl &&
        dpkg-deb -x python3-pip-whl*.deb . &&
        wheel=$(echo usr/share/python-wheels/pip-*.whl) &&
        "$venv_python" "$wheel/pip" install --quiet --no-index "$wheel"
)

make_environment() {
    .venv/bin/python -m pip --version &>/dev/null && return
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
        die "Python 3.11 or later is needed, and '$python' is not that. Install it, or name it in PYTHON."
    say "Making the virtual environment .venv"
    "$python" -m venv --without-pip .venv
    .venv/bin/python -m ensurepip --default-pip &>/dev/null ||
        "$python" -m pip --python .venv/bin/python install --quiet pip &>/dev/null ||
        install_debian_pip ||
        die "pip could not be installed. Ask an administrator for: apt-get install python3-venv"
}

pip_install() { .venv/bin/python -m pip install --quiet --disable-pip-version-check "$@"; }

install_cholmod() {
    .venv/bin/python -c 'import sksparse.cholmod' 2>/dev/null && return
    say "Building scikit-sparse, for the fast solver (CHOLMOD)"
    pip_install --editable '.[cholmod]' &>.venv/cholmod.log &&
        .venv/bin/python -c 'import sksparse.cholmod' &>>.venv/cholmod.log
}

install() {
    install_system_packages "${solver_packages[@]}" || true
    make_environment
    say "Installing the Python packages (a few minutes the first time)"
    pip_install --editable '.[dev]'
    install_cholmod && return
    say "CHOLMOD could not be built (see .venv/cholmod.log), so the slower SciPy solver will be used."
    say "For the fast one, run this script again after: sudo apt-get install ${solver_packages[*]}"
}

case ${1:-demo} in
    demo)
        install
        say "Running the demo"
        .venv/bin/naomi demo --out naomi-demo
        say "Open naomi-demo/report.html in a browser. To use the naomi command: source .venv/bin/activate"
        ;;
    test)
        install
        { has chromium && has chromedriver; } || install_system_packages "${browser_packages[@]}" ||
            say "The tests that need a browser will be skipped."
        exec .venv/bin/python -m pytest -n 2 "${@:2}"
        ;;
    install) install ;;
    -h | --help) echo "$usage" ;;
    *) echo "$usage" >&2; exit 2 ;;
esac
