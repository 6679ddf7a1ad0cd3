"""Stop at once on Ctrl-C or a kill, and leave no partial file."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


@contextmanager
def stop_cleanly() -> Iterator[None]:
    """End the process on a signal within the block, after removing unfinished output.

    A KeyboardInterrupt would wait for a codec, the compiler or MPI to return to Python, which can
    take minutes. A thread that is woken by the signal does not.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # What nohup or a shell has set to be ignored stays ignored.
    numbers = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    watcher = threading.Thread(target=_watch, args=(receiver, numbers), daemon=True)
    watcher.start()
    wakeup = signal.set_wakeup_fd(sender.fileno())
    # The main thread pauses, so that it adds no files, but not for ever: it may be in a rename.
    handlers = {number: signal.signal(number, lambda *_: watcher.join(0.5)) for number in numbers}
    try:
        yield
    finally:
        signal.set_wakeup_fd(wakeup)
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)
        sender.send(b"\0")
        watcher.join()
        sender.close()
        receiver.close()


def _watch(receiver: socket.socket, numbers: list[int]) -> None:
    """Wait for one of these signals and end the process, or return when a zero byte arrives."""
    while number := receiver.recv(1)[0]:
        if number not in numbers:
            continue
        # Importing here could wait for the main thread; and without the module there is no output.
        if abandon := getattr(sys.modules.get("fe_ddtv.io.staging"), "abandon", None):
            abandon()
        if all(os.environ.get(name, "0") == "0" for name in ("PMIX_RANK", "PMI_RANK")):
            erase_bar = b"\r\x1b[K" if os.isatty(2) else b""
            with suppress(OSError):
                os.write(2, erase_bar + b"fe-ddtv: interrupted\n")
        os._exit(128 + number)
