# Sourced by the scripts beside it: makes .venv at the project's root, installs atmsim there
# and puts it first on PATH. Usage: use_venv [EXTRAS]
use_venv() {
    root="$(cd "$(dirname "$0")/.." && pwd)"
    stamp="$root/.venv/installed-${1:-plain}"
    if [ ! -x "$root/.venv/bin/pip" ]; then
        "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
            echo "atmsim needs Python 3.11 or later. Name one: PYTHON=python3.12 $0" >&2
            exit 2
        }
        "${PYTHON:-python3}" -m venv "$root/.venv"
    fi
    if ! cmp -s "$root/pyproject.toml" "$stamp"; then
        echo "Installing atmsim and its dependencies into .venv ..." >&2
        "$root/.venv/bin/python" -m pip install --quiet --editable "$root${1:+[$1]}" >&2
        cp "$root/pyproject.toml" "$stamp"
    fi
    PATH="$root/.venv/bin:$PATH"
}
