#!/usr/bin/env bash
# Installs the committed package as users do, in a new venv outside the checkout, and trains with it.
#
#     scripts/check_installation.sh wheel
#     scripts/check_installation.sh git
set -euo pipefail
if [[ $# != 1 || ! $1 =~ ^(wheel|git)$ ]]; then
    echo "usage: $0 wheel|git" >&2
    exit 2
fi
repository=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'chmod -R u+w "$scratch"; rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH NUMBA_CACHE_DIR
"python$(<"$repository/.python-version")" -m venv venv
source venv/bin/activate

if [[ $1 == wheel ]]; then
    git clone --quiet "$repository" source
    pip wheel --quiet --no-deps --wheel-dir dist ./source
    rm -rf source
    pip install --quiet dist/*.whl
else
    pip install --quiet "git+file://$repository"
fi
pip check

# Root ignores permissions unless it gives up the capability to.
user=(env "XDG_CACHE_HOME=$scratch/cache")
[[ $(id -u) != 0 ]] || user=(setpriv --bounding-set=-dac_override --inh-caps=-dac_override "${user[@]}")
chmod -R a-w venv
if "${user[@]}" touch "$(echo venv/lib/python*/site-packages/torchrl_stm)/probe" 2>/dev/null; then
    echo "could not make site-packages read-only" >&2
    exit 1
fi

train() {
    "${user[@]}" torchrl-stm train --depth 2 --total-steps 256 --threads 1 --no-progress --out "$1"
}
cache_state() {
    find cache -name '*.nb[ci]' -printf '%p %T@\n' | sort
}

echo "== read-only site-packages; two processes fill the empty compile cache at once"
train "first run" &
train "deuxième"
wait $!
filled=$(cache_state)
[[ -n $filled ]]

echo "== a third process compiles nothing, and all three train the same weights"
time train third
[[ $(cache_state) == "$filled" ]]
python - <<'PYTHON'
import torch
from torchrl_stm.training import load_agent

first, *others = (load_agent(run).actor.state_dict() for run in ("first run", "deuxième", "third"))
torch.testing.assert_close(others, [first, first], rtol=0, atol=0)
PYTHON

"${user[@]}" torchrl-stm eval third --episodes 1 --video --no-progress
"${user[@]}" torchrl-stm doctor
echo "== passed: $1"
