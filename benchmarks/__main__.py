"""python -m benchmarks [NAME]...  Run nothing else beside it. It needs Linux."""

import importlib
import os
import subprocess
import sys

# Each benchmark with its module.
BENCHMARKS = dict.fromkeys(("auto", "stages", "claim_route"), "stages") | dict.fromkeys(
    ("hirem", "scale", "cores", "paper"), "jobs"
)


def main(names: list[str]) -> None:
    if unknown := set(names) - BENCHMARKS.keys():
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from: {', '.join(BENCHMARKS)}.")
    if len(names) != 1:
        for name in names or BENCHMARKS:
            subprocess.run([sys.executable, "-u", "-m", "benchmarks", name], check=True)
        return
    if BENCHMARKS[names[0]] == "stages":
        # Before numpy starts its threads.
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    benchmark = getattr(importlib.import_module(f"benchmarks.{BENCHMARKS[names[0]]}"), names[0])
    print(f"\n{names[0]}: {benchmark.__doc__}")
    benchmark()


if __name__ == "__main__":
    main(sys.argv[1:])
