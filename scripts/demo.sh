#!/usr/bin/env bash
# Installs the plugin in .venv, then simulates a movie in demo/, analyses it and shows it in napari.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/prepare.sh

if [ -n "${DISPLAY:-}${WAYLAND_DISPLAY:-}" ]; then
  install_system_packages $QT_PACKAGES
fi
install_in_venv ".[pyqt6]"
.venv/bin/pystachio simulate,track,postprocess,view demo/movie \
  photobleach=True num_spots=40 frame_size=256,256 diffusion_coeff=0.2 seed=1
