#!/usr/bin/env bash
# Builds ttpy 1.2.1 into a virtual environment: scripts/install_ttpy.sh [FOLDER], by default .venv-ttpy.
# ttpy dates from 2017. It needs numpy.distutils, hence Python 3.11 or older and NumPy 1.26, and a Fortran compiler.
set -euo pipefail
venv=${1:-.venv-ttpy}

if "$venv/bin/python" -W ignore -c 'import tt.amen' 2>/dev/null; then
    exit 0
fi

python=
for candidate in "${PYTHON:-python3}" python3.11 python3.10; do
    if "$candidate" -c 'import sys; sys.exit(not (3, 10) <= sys.version_info[:2] <= (3, 11))' 2>/dev/null; then
        python=$candidate
        break
    fi
done
if [ -z "$python" ]; then
    echo "ttpy builds only on Python 3.10 or 3.11. Install one, and set PYTHON to it." >&2
    exit 1
fi

can_link() {
    local scratch status=0
    scratch=$(mktemp -d)
    echo end > "$scratch/empty.f90"
    gfortran "$scratch/empty.f90" -o "$scratch/empty" -llapack -lopenblas 2>/dev/null || status=1
    rm -r "$scratch"
    return $status
}
if ! can_link; then
    packages=(gfortran liblapack-dev libopenblas-dev)
    if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${packages[@]}"
    else
        echo "ttpy needs gfortran, LAPACK and OpenBLAS. On Debian: sudo apt-get install ${packages[*]}" >&2
        exit 1
    fi
fi

"$python" -m venv "$venv"
"$venv/bin/python" -m pip install --quiet numpy==1.26.4 'scipy<1.14' 'setuptools<60' wheel 'cython<3' six
# Its set-up cuts the Python version to "3.1", and then does not find its own Fortran modules.
modules=$("$venv/bin/python" -c 'import sys, sysconfig; print("build/temp.%s-%d.%d" % (sysconfig.get_platform(), *sys.version_info[:2]))')
FFLAGS="-fallow-argument-mismatch -fPIC -O2 -I$modules" \
    "$venv/bin/python" -m pip install --quiet --no-build-isolation ttpy==1.2.1
"$venv/bin/python" -W ignore -c 'import tt.amen'
