#!/usr/bin/env bash
# Runs the checks that need a GPU, each with a log in OUTPUT_DIRECTORY. Exits with 1 if any fails.
# Usage: scripts/check_gpu.sh OUTPUT_DIRECTORY [tests] [commands] [examples]   (default: all three)
set -uo pipefail
mkdir -p "$1" && output_directory=$(realpath "$1") || exit
shift
cd "$(dirname "$0")/.."
runs=$(mktemp -d)
trap 'rm -rf "$runs"' EXIT
device=${DEVICE:-cuda}

run_check() {
    "${@:2}" >"$output_directory/$1.log" 2>&1 && result=passed || result=FAILED
    echo "$1 $result after $SECONDS s: $(tail -n 1 "$output_directory/$1.log")" | tee -a "$runs/results"
}

run_cli() { python -m torchrl_stm.training "$@"; }

check_preset() {
    run_cli train --preset "$1" --game Breakout --device "$device" --time-limit 2s --out "$runs/$1" --no-progress &&
        run_cli train --resume "$runs/$1" --time-limit 60s --total-steps "$2" --no-progress &&
        run_cli eval "$runs/$1" --device "$device" --episodes 2 --max-num-frames-per-episode 400 --no-progress
}

check_tests() {
    run_check tests python -m pytest -m cuda -n 8 -q --tb=short tests/devices tests/kernels tests/atari/builds
}

check_commands() {
    for preset in held:1024 on-policy:1024 ppo:4096 paper:512 rolling:1536; do
        run_check "train-${preset%:*}" check_preset "${preset%:*}" "${preset#*:}" &
    done
    run_check play run_cli play --game Gopher --device "$device" --max-num-frames-per-episode 400 --no-progress &
    wait
    run_check doctor run_cli doctor --device "$device" --benchmark
}

check_examples() {
    for backend in auto triton; do
        run_check "example-$backend" python examples/ppo_atari_stm.py --device "$device" --backend "$backend" \
            --out "$runs/example-$backend" --no-progress &
    done
    wait
}

[ $# -gt 0 ] || set -- tests commands examples
for group; do
    "check_$group" || exit
done
! grep -q '^[^ ]* FAILED' "$runs/results"
