#!/usr/bin/env bash
# Run the core tests on the newest JAX, which needs Python 3.12 or later.
set -euo pipefail
found=
for python in python3.14 python3.13 python3.12 python3 \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do
    if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2> /dev/null; then
        found=$python
        break
    fi
done
if [ -z "$found" ]; then
    echo "No Python 3.12 or later is present: the newest JAX is not tested."
    exit 0
fi
"$found" -m venv .venv-newest
.venv-newest/bin/pip install --quiet --upgrade jax jaxlib --editable '.[test]'
.venv-newest/bin/python -c 'import jax; print("JAX", jax.__version__)'
OPENBLAS_NUM_THREADS=1 .venv-newest/bin/pytest -n 2 --dist loadfile -q -m 'not slow' \
    tests/screening/test_screening.py tests/newton/test_hard_games.py tests/runtime/test_compiler.py \
    tests/tracing/test_patterns.py tests/extensive/test_sparse_games.py tests/storage
