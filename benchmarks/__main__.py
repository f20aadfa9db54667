"""python -m benchmarks [NAME]...  Run nothing else beside it. It needs Linux."""

import importlib
import os
import subprocess
import sys

# Each benchmark with its module.
BENCHMARKS = {
    "auto": "stages",
    "stages": "stages",
    "claim_route": "stages",
    "hirem": "jobs",
    "scale": "jobs",
    "large": "jobs",
    "million": "jobs",
    "blend": "jobs",
    "cores": "jobs",
    "paper": "jobs",
    "window": "jobs",
    "panel": "accuracy",
    "halves": "halves",
    "steadiness": "steadiness",
    "liability": "accuracy",
    "one_year": "one_year",
    "large_claims": "accuracy",
    "default": "jobs",
    "value": "valuing",
    "review": "segments",
    "segments": "segments",
    "small_segments": "segments",
    "many_segments": "segments",
    "cluster": "cluster",
    "delays": "unreported",
}


def _run_here(name: str) -> None:
    module_name = BENCHMARKS[name]
    if module_name == "stages":
        # These run on one core, which must be set before numpy starts its threads.
        first_core = min(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [first_core])
    module = importlib.import_module(f"benchmarks.{module_name}")
    benchmark = getattr(module, name)
    print(f"\n{name}: {benchmark.__doc__}")
    benchmark()


def main(names: list[str]) -> None:
    """Run the named benchmarks, or all of them, each in a process of its own."""
    for name in names:
        if name not in BENCHMARKS:
            sys.exit(f"There is no benchmark {name}. Choose from: {', '.join(BENCHMARKS)}.")
    if len(names) == 1:
        _run_here(names[0])
        return
    for name in names or BENCHMARKS:
        subprocess.run([sys.executable, "-u", "-m", "benchmarks", name], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
