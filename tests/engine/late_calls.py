"""Run as a program: prints the answer to a blocking check that is made at an awkward time."""

import ctypes
import os
import signal
import sys
import threading
import time

from asgi_hauth import Authorizer

from ..company import MODEL
from .waiting import RECEIVES


def after_the_main_thread(authz):
    def work():
        threading.main_thread().join()
        print(authz.check(*RECEIVES))

    authz.close()
    threading.Thread(target=work).start()


def after_a_fork_in_c(authz):
    """As uWSGI forks: without Python's hooks."""
    time.sleep(0.2)  # until our thread is idle: such a fork is safe only if none waits for the interpreter
    if (pid := ctypes.PyDLL(None).fork()) == 0:
        signal.alarm(10)
        print(authz.check(*RECEIVES), flush=True)
        os._exit(0)
    os.waitpid(pid, 0)


if __name__ == "__main__":
    blocking = Authorizer(MODEL, input(), timeout=10).blocking
    blocking.sync()
    globals()[sys.argv[1]](blocking)
