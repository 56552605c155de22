# Sourced by demo.sh and test.sh. Installs what is missing of the system packages that they name
# (Debian and Ubuntu only), and makes the virtual environment .venv in the clone.

QT_PACKAGES="libgl1 libegl1 libgl1-mesa-dri libglx-mesa0 libdbus-1-3 libfontconfig1 libglib2.0-0
  fonts-dejavu-core libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0
  libxcb-xinerama0 libxcb-image0 libxcb-render-util0"
PYTHON="${PYTHON:-$(command -v python3 || command -v python3.11 || echo python3)}"

install_system_packages() {
  command -v apt-get >/dev/null || return 0
  local missing=() package as_root=()
  for package in "$@"; do
    # Debian 13 and Ubuntu 24.04 add t64 to some names.
    { dpkg-query -W -f '${Status}\n' "$package" "${package}t64" 2>/dev/null || true; } |
      grep -c 'ok installed' >/dev/null || missing+=("$package")
  done
  [ "${#missing[@]}" -gt 0 ] || return 0
  echo "Installing with apt-get: ${missing[*]}"
  [ "$(id -u)" -eq 0 ] || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq &&
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
      apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null || {
    echo "That failed. Ask an administrator to install those packages, then run this again." >&2
    exit 1
  }
}

install_in_venv() {
  "$PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
    echo "Python 3.11 or newer is needed. Name one with PYTHON=/path/to/python." >&2
    exit 1
  }
  "$PYTHON" -c 'import ensurepip' 2>/dev/null || install_system_packages python3-venv
  [ -x .venv/bin/pip ] || "$PYTHON" -m venv .venv
  echo "Installing with pip, in .venv: $*"
  .venv/bin/pip install --quiet --disable-pip-version-check "$@"
}
