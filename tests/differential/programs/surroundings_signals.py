"""A task ignores and blocks the signals that its caller does."""

import signal

from backends import pool

SIGNALS = [signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM]


def look():
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [])
    return [
        (number.name, signal.getsignal(number) == signal.SIG_IGN, number in blocked) for number in SIGNALS
    ]


with pool(1) as workers:
    print(workers.submit(look).result())
signal.signal(signal.SIGUSR1, signal.SIG_IGN)
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR2])
with pool(1) as workers:
    print(workers.submit(look).result())
