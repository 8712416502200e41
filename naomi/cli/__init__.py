"""The `naomi` command. Libraries load after the flags are read, so help and usage errors are instant."""

import atexit
import errno
import io
import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from types import FrameType
from typing import NoReturn

from naomi.cli.arguments import parse_arguments
from naomi.cli.startup import starting_up

__all__ = ["main"]

BAD_INPUT, FAILED_FIT = 2, 3
_SIGNAL_STATUS = 128
_OUT_OF_MEMORY = "out of memory, and nothing was written. Use fewer --draws, --jobs or districts."


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, 2 for bad input or 3 for a failed fit."""
    arguments = parse_arguments(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # An area's name must not stop a run on a terminal that cannot show it.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _stopping_cleanly(), starting_up(arguments):
            return _run(arguments)
    except MemoryError:
        return _fail(_OUT_OF_MEMORY, FAILED_FIT)
    except KeyboardInterrupt as interrupt:
        print("naomi: interrupted.", file=sys.stderr)
        return _SIGNAL_STATUS + (interrupt.args[0] if interrupt.args else signal.SIGINT)


# CPython keeps frames in chunks, and maps and unmaps one whenever calls cross a chunk's end, as imports do thousands of
# times. A frame of just over a power of two in size gets a chunk with as much room again.
main.__code__ = main.__code__.replace(co_stacksize=2**15)


def run() -> NoReturn:
    """The command as a process of its own. It ends without taking its thousand modules apart, one by one."""
    statuses: list[int] = []

    def leave() -> None:
        with suppress(OSError, ValueError, AttributeError):
            sys.stdout.flush()
            sys.stderr.flush()
            for status in statuses:
                os._exit(status)

    if sys.gettrace() is None and sys.getprofile() is None:  # A profiler has yet to report.
        atexit.register(leave)  # As the first to be registered, it runs after the libraries' own.
    statuses.append(main())
    raise SystemExit(statuses[0])


def _run(arguments: Namespace) -> int:
    from naomi.cli import commands
    from naomi.cli.fitting import FitFailed
    from naomi.inputs.problems import InputError

    try:
        text, status = getattr(commands, arguments.command)(arguments), 0
    except commands.CheckFailed as failure:
        text, status = str(failure), BAD_INPUT
    except (InputError, OSError) as error:
        if getattr(error, "errno", None) == errno.ENOMEM:
            return _fail(_OUT_OF_MEMORY, FAILED_FIT)
        return _fail(str(error), BAD_INPUT)
    except FitFailed as error:
        return _fail(f"the fit failed, and nothing was written. {error}", FAILED_FIT)
    try:
        print(text, flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status


def _fail(message: str, status: int) -> int:
    print(f"naomi: error: {message}", file=sys.stderr)
    return status


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Treat `kill` like Ctrl-C, so that unfinished files are removed."""

    def interrupt(number: int, frame: FrameType | None) -> None:
        raise KeyboardInterrupt(number)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
