# Sourced by the other scripts, from the top of the checkout.

# Installs skip compiling bytecode, so Python must be free to cache what it imports.
unset PYTHONDONTWRITEBYTECODE

# make_environment FOLDER PIP_ARGUMENTS...: installs into a virtual environment, unless that is
# already done, and activates it. Set PYTHON to choose the interpreter of a new one.
make_environment() {
  local folder=$1 python=${PYTHON:-python3} wanted
  shift
  wanted="$PWD $* $(cat setup.cfg constraints.txt | cksum)"
  if [[ ! -x $folder/bin/pip ]]; then
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
      echo "hdm-jax needs Python 3.11 or newer. Name one, as in: PYTHON=python3.13 $0" >&2
      exit 1
    }
    "$python" -m venv "$folder"
  fi
  if [[ $(cat "$folder/installed" 2>/dev/null) != "$wanted" ]]; then
    echo "Installing into $folder ..." >&2
    if command -v uv >/dev/null; then # It takes seconds, where pip takes minutes.
      uv pip install --quiet --python "$folder" "$@"
    else
      "$folder/bin/python" -m pip install --quiet --no-compile "$@"
    fi
    echo "$wanted" >"$folder/installed"
  fi
  source "$folder/bin/activate"
}
