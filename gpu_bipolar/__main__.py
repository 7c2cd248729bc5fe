"""The entry point of the command line: signals, errors and exit codes."""

import gc
import os
import signal
import sys
import threading
from typing import NoReturn

from gpu_bipolar._common.atomic import abandon_drafts
from gpu_bipolar._common.errors import BackendError, InputError
from gpu_bipolar._common.node_ids import printable

BAD_INPUT = 2
NO_BACKEND = 3
NO_RESOURCES = 4


def _fail(message: object, code: int) -> int:
    print(printable(f"error: {message}"), file=sys.stderr)
    return code


def _run() -> int:
    from gpu_bipolar._cli.app import app

    try:
        app(prog_name="gpu-bipolar")
    except SystemExit as request:
        return int(request.code or 0)
    except InputError as error:
        return _fail(error, BAD_INPUT)
    except BackendError as error:
        return _fail(error, NO_BACKEND)
    except MemoryError as error:
        return _fail(f"out of memory ({error}); use a larger machine, or --scheduler", NO_RESOURCES)
    except OSError as error:
        return _fail(error, NO_RESOURCES)
    return 0


def _stop(number: int, _: object) -> NoReturn:
    abandon_drafts()
    show_cursor = "\x1b[?25h\n" if sys.stderr.isatty() else ""
    os.write(2, f"{show_cursor}stopped by {signal.Signals(number).name}\n".encode())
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
    sys.exit(codes[0] if codes else 1)


if __name__ == "__main__":
    main()
