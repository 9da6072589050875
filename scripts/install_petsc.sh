#!/usr/bin/env bash
# Makes a virtual environment that sees Debian's PETSc: scripts/install_petsc.sh [FOLDER], by default .venv-petsc.
# Debian's petsc4py is built for the system's Python, and for NumPy 1.
set -euo pipefail
venv=${1:-.venv-petsc}
packages=(python3-petsc4py python3-mpi4py python3-venv openmpi-bin)

if ! dpkg -s "${packages[@]}" >/dev/null 2>&1; then
    if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
        echo "This needs PETSc and MPI. On Debian: sudo apt-get install ${packages[*]}" >&2
        exit 1
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${packages[@]}"
fi

/usr/bin/python3 -m venv --system-site-packages "$venv"
# Debian keeps petsc4py beside each build of PETSc. Take the one with real scalars.
modules=$(ls -d /usr/lib/petscdir/petsc[0-9]*/*-real/lib/python3/dist-packages | tail -n 1)
echo "$modules" > "$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/petsc.pth"
