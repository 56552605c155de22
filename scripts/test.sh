#!/usr/bin/env bash
# Runs the tests through tox, on a virtual screen where there can be one. Arguments go to tox.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/prepare.sh

install_system_packages $QT_PACKAGES xvfb xauth
install_in_venv tox
screen=()
if command -v xvfb-run >/dev/null; then
  screen=(xvfb-run --auto-servernum --server-args "-screen 0 1366x768x24")
fi
${screen[@]+"${screen[@]}"} .venv/bin/tox run "$@"
