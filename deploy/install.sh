#!/bin/sh
# Installs the source in the current folder into a new environment, for both kinds of image.
#   sh install.sh cuda13|cuda12|cpu FOLDER
set -eu
umask 022 # any user id must be able to read it

case $1 in
    cpu) extras=mpi nvmath= ;;
    cuda12) extras=mpi,$1 nvmath='nvmath-python[sysctk12]' ;;
    cuda13) extras=mpi,$1 nvmath=nvmath-python ;;
    *) echo "DEVICE is cuda13, cuda12 or cpu, not '$1'" >&2 && exit 2 ;;
esac

python3 -m venv "$2"
# nvmath-python brings the polar SVD.
"$2/bin/python" -m pip install --no-cache-dir ".[$extras]" mpich ${nvmath:+"$nvmath"}
# If the kernels do not compile, the package still installs, and is slow. An image must not be.
"$2/bin/python" -I -c "import tnsp_gpu.backend.cpu._native"
