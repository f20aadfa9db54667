"""Progress: lines on the `hirem_spark` logger and, in a terminal, bars."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

log = logging.getLogger("hirem_spark")
# A judgement: often enough that a long step is not taken for a hang.
_HEARTBEAT_SECONDS = 30
# Judgements too: a count is shown once it has taken this long, and in a log no more often than so.
_SECONDS_BEFORE_BAR = 2
_SECONDS_BETWEEN_LINES = 10
_LINE = "{desc}: {n_fmt} of {total_fmt} {unit} done, about {remaining} left"


@contextmanager
def step(doing: str) -> Iterator[None]:
    """Log the start of a step of the work, and a line now and then for as long as it runs."""
    started = time.monotonic()
    done = threading.Event()

    def heartbeat() -> None:
        while not done.wait(_HEARTBEAT_SECONDS):
            with tqdm.external_write_mode(sys.stderr):
                log.info("%s: %.0f s so far", doing, time.monotonic() - started)

    log.info("%s ...", doing)
    threading.Thread(target=heartbeat, daemon=True).start()
    try:
        yield
    finally:
        done.set()
    log.debug("%s took %.2f s", doing, time.monotonic() - started)


class _AsLines:
    """Takes what tqdm would draw, and logs it."""

    def write(self, text: str) -> None:
        if line := text.strip():
            log.info("%s", line)


@contextmanager
def counting(doing: str, total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """Show how many of some pieces of work are done, and the time left. Call it with each count."""
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    with tqdm(
        desc=doing,
        total=total,
        unit=unit,
        disable=total < 2 or not log.isEnabledFor(logging.INFO),
        file=sys.stderr if is_terminal else _AsLines(),
        bar_format=_LINE + " |{bar}|" * is_terminal,
        delay=_SECONDS_BEFORE_BAR if is_terminal else _SECONDS_BETWEEN_LINES,
        mininterval=0 if is_terminal else _SECONDS_BETWEEN_LINES,
        miniters=1,
        # Pieces end in bursts, so the time left comes from the mean pace.
        smoothing=0,
        # Otherwise it would move the cursor of a log between several counts.
        position=None if is_terminal else 0,
        leave=False,
    ) as bar:
        yield bar.update
