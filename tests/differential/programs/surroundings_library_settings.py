"""A task computes with the caller's decimal context, and has its other settings of the standard library."""

import decimal
import gc
import locale
import socket
import sys

from backends import pool


def look():
    arithmetic = decimal.Decimal(2) / 3, decimal.getcontext().traps[decimal.DivisionByZero]
    collector = gc.isenabled(), gc.get_threshold()
    others = socket.getdefaulttimeout(), locale.setlocale(locale.LC_NUMERIC), sys.dont_write_bytecode
    return arithmetic, collector, others


with pool(1) as workers:
    print(workers.submit(look).result())
decimal.getcontext().prec = 50
decimal.getcontext().rounding = decimal.ROUND_DOWN
decimal.getcontext().traps[decimal.DivisionByZero] = False
gc.disable()
gc.set_threshold(1234)
socket.setdefaulttimeout(70)
locale.setlocale(locale.LC_NUMERIC, "C.UTF-8")
sys.dont_write_bytecode = True
with pool(1) as workers:
    print(workers.submit(look).result())
