"""One small book, and ways to read it and to see what was read."""

from books import LOCAL, assert_same
from exports import book

import hirem_spark as hs

BOOK = book()
RUNS = BOOK.loss_runs().drop(columns="reserve")
CLOSED = {"closed": ["closed"]}


def build(sources=None, keys=None, job=hs.records, **frames):
    if not frames.keys() & {"snapshots", "records"}:
        frames = vars(BOOK) | frames
    return job(LOCAL | {"input": sources or {}} | (keys or {}), **frames)


def runs(rows, keys=None, checks=None, **source):
    return build({"snapshots": CLOSED | source, "checks": checks or {}}, keys, snapshots=rows)


def warnings(results):
    return results["notes"].query("level == 'warning'")["message"].tolist()


def lines(results):
    found = results["reconciliation"].set_index("line")["amount"]
    assert found["Unexplained"] == 0
    return found.drop("Unexplained").to_dict()


def assert_same_triangles(one, other):
    assert_same(one, other, ["triangles"], exact=False)
