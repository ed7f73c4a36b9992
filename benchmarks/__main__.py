"""Every benchmark in turn, each in a process of its own. The tables are Markdown."""

import subprocess
import sys

from benchmarks import harness

NAMES = (
    "plain_speed",
    "time_to_accuracy",
    "real_size",
    "first_calls",
    "whole_process",
    "tuned_studies",
    "studies_and_surfaces",
    "gradients_and_devices",
    "jumps",
    "training",
    "passages",
    "stored_samples",
    "rare_events",
    "rare_events --shapes",
    "rare_events --many",
    "simulators",
    "tails",
    "peaks",
    "levels",
    "hard_models",
    "coverage",
)
HEADLINES = (
    "tuned_studies --repeats 1 --only Indicator",
    "time_to_accuracy --headline",
    "real_size --headline --keys 6",
    "jumps",
    "passages",
    "peaks --keys 4",
)


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("--skip", nargs="+", default=[], choices=NAMES)
    parser.add_argument("--quick", action="store_true", help="only the README's ratios, from fewer runs")
    options = parser.parse_args()
    failures = 0
    for name in HEADLINES if options.quick else (name for name in NAMES if name not in options.skip):
        print(f"\n## {name}", flush=True)
        command = [sys.executable, "-m", *f"benchmarks.{name}".split(), "--device", options.device]
        seconds, finished = harness.timed(lambda command=command: subprocess.run(command))
        print(f"\n{name} took {seconds:.0f} s.", flush=True)
        failures += finished.returncode != 0
    return failures


if __name__ == "__main__":
    sys.exit(main())
