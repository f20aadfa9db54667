"""The time of `auto` on one core: 125,000 claims and 1,000 paths, from the ledger in memory to the tables.

OMP_NUM_THREADS=1 taskset -c 0 python benchmarks/auto.py
"""

import time

import hirem_spark as hs

LOCAL = {"engine": "local", "tracking": {"enabled": False}}


def main() -> None:
    for scenario in ("baseline", "settlement_change"):
        book = hs.simulate(LOCAL | {"input": {"simulated": {"scenario": scenario}}})
        config = LOCAL | {"input": {"covariates": ["type"]}, "evaluation_date": "2020-12-31", "models": ["auto"]}
        started = time.monotonic()
        hs.reserve(config, claims=book["claims"], payments=book["payments"])
        print(f"{scenario}: {time.monotonic() - started:.1f} s")


if __name__ == "__main__":
    main()
