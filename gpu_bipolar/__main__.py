"""The entry point of the command line: signals, errors and exit codes."""

import gc
import json
import os
import signal
import sys
import threading
import traceback
from contextlib import suppress
from typing import NoReturn

from gpu_bipolar._cli.console import print_json, say
from gpu_bipolar._cli.journal import JOURNAL
from gpu_bipolar._common.atomic import abandon_drafts
from gpu_bipolar._common.errors import BackendError, InputError
from gpu_bipolar._common.locations import without_hidden
from gpu_bipolar._common.node_ids import printable

OUR_FAULT = 1
BAD_INPUT = 2
NO_BACKEND = 3
NO_RESOURCES = 4


def _report_failure(message: str, code: int) -> None:
    """Close the log, and print the JSON if that is awaited."""
    if JOURNAL.is_log:
        say(f"failed with exit code {code}")
    if JOURNAL.wants_json:
        with suppress(OSError):
            print_json(JOURNAL.failure(message, code))


def _fail(cause: object, code: int) -> int:
    _report_failure(str(cause), code)
    print(printable(without_hidden(f"error: {cause}")), file=sys.stderr)
    return code


def _run() -> int:
    JOURNAL.reset(wants_json="--json" in sys.argv)
    from gpu_bipolar._cli.app import app

    try:
        app(prog_name="gpu-bipolar")
    except SystemExit as request:
        code = int(request.code or 0)
        refusal = getattr(request.__context__, "format_message", None)  # Typer has printed it.
        if code and refusal:
            _report_failure(refusal(), code)
        return code
    except InputError as error:
        return _fail(error, BAD_INPUT)
    except BackendError as error:
        return _fail(error, NO_BACKEND)
    except MemoryError as error:
        return _fail(f"out of memory ({error}); use a larger machine, or --scheduler", NO_RESOURCES)
    except OSError as error:
        return _fail(error, NO_RESOURCES)
    except Exception as error:
        _report_failure(repr(error), OUR_FAULT)
        print(without_hidden(traceback.format_exc()), end="", file=sys.stderr)
        return OUR_FAULT
    return 0


def _stop(number: int, _: object) -> NoReturn:
    """End at once. The job's thread may hold the streams' locks, so this writes past them."""
    abandon_drafts()
    message = f"stopped by {signal.Signals(number).name}"
    show_cursor = "\x1b[?25h\n" if sys.stderr.isatty() else ""
    os.write(2, f"{show_cursor}{JOURNAL.line(message)}\n".encode())
    if JOURNAL.wants_json:
        with suppress(OSError):
            os.write(1, f"{json.dumps(JOURNAL.failure(message, 128 + number))}\n".encode())
    os._exit(128 + number)


def main() -> NoReturn:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    gc.set_threshold(200_000)  # or it walks the modules again and again as they load
    # Python handles signals only in the main thread, so it must not be busy inside a kernel.
    codes: list[int] = []
    job = threading.Thread(target=lambda: codes.append(_run()), daemon=True)
    job.start()
    while job.is_alive():
        job.join(0.1)
    gc.freeze()  # nor need it walk them on the way out
    sys.exit(codes[0] if codes else OUR_FAULT)


if __name__ == "__main__":
    main()
