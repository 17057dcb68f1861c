"""The process that `background.py` starts. It answers each order with machine code."""

import gc
import signal
import sys


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is meant for the user's search.
    gc.set_threshold(200_000)  # Collecting as often as usual would take a tenth of the time.
    replies = sys.stdout.buffer
    sys.stdout = sys.stderr

    import pickle

    from subsetreg.jit.background import receive, send

    while True:
        function, arguments, file = pickle.loads(receive(sys.stdin.buffer))
        is_same = function.kernel.cache.name(arguments) == file  # It may have been upgraded since.
        send(replies, function.kernel.compile(arguments) if is_same else b"")


if __name__ == "__main__":
    serve()
