#!/usr/bin/env bash
# Install from a wheel and from the committed git tree into an empty environment, and run the demo.
# `make package` calls it from the repository's root. Its argument is a Python that has `build`.
set -euo pipefail
root=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"$1" -m build --wheel --outdir "$work" > "$work/build.log" 2>&1 || { cat "$work/build.log"; exit 1; }
"$1" -m venv "$work/env"
cd "$work"
env/bin/pip install --quiet ./*.whl
env/bin/python -m sgadmm_jax --help > /dev/null
env/bin/python -m sgadmm_jax
env/bin/pip uninstall --quiet --yes sgadmm-jax
env/bin/pip install --quiet "git+file://$root"
env/bin/python -m sgadmm_jax --game market --scenarios 200 --seed 2
