# Sourced by the other scripts: makes .venv hold the project with the given extras.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

find_python() {
  for name in "${PYTHON:-}" python3 python3.13 python3.12 python3.11; do
    if [ -n "$name" ] && "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$name"
      return
    fi
  done
  echo "Python 3.11 or later is needed: install it, or set PYTHON to its path." >&2
  return 1
}

# The pinned torch, or else the nearest that exists for this system and this Python.
install_torch() {
  local pinned lowest wanted
  pinned=$(sed -n 's/^torch==//p' "$root/constraints.txt")
  lowest=$(sed -n 's/^ *"torch>=\(.*\)",$/\1/p' "$root/pyproject.toml")
  for wanted in "torch==$pinned" "torch>=$lowest,<=$pinned" "torch>=$lowest"; do
    "$venv/bin/pip" install --quiet "$wanted" && return
    echo "Could not install $wanted." >&2
  done
  echo "Check the network, and that torch exists for this computer: see docs/install.md." >&2
  return 1
}

install_project() {
  local stamp wanted python
  stamp=$venv/.installed-$1
  wanted=$(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum)
  if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
    echo "Setting up $venv. The first time takes a few minutes." >&2
    if [ ! -x "$venv/bin/pip" ]; then
      python=$(find_python)
      "$python" -m venv "$venv"
    fi
    # Torch goes first and by itself, so that no other package picks its build.
    install_torch
    grep -v '^torch==' "$root/constraints.txt" >"$venv/constraints.txt"
    "$venv/bin/pip" install --quiet --constraint "$venv/constraints.txt" --editable "$root[$1]"
    echo "$wanted" >"$stamp"
  fi
  export PATH=$venv/bin:$PATH
}

install_display_packages() {
  command -v apt-get >/dev/null || return 0
  local package missing=() as_root=()
  for package in xvfb xauth libgl1 libgl1-mesa-dri libegl1 libopengl0 libglib2.0-0 libdbus-1-3 \
    libfontconfig1 fonts-dejavu-core libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 \
    libxcb-keysyms1 libxcb-shape0; do
    # Newer releases carry some of these under a name that ends in t64.
    case $(dpkg-query --show --showformat='${Status}\n' "$package" "${package}t64" 2>/dev/null || true) in
      *"install ok installed"*) ;;
      *) missing+=("$package") ;;
    esac
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  echo "Installing display packages: ${missing[*]}" >&2
  [ "$(id -u)" = 0 ] || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}"
}
