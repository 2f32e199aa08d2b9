"""Making Ctrl-C end the `jaxq` command at once, and quietly.

Python would print a traceback, and would not notice at all while XLA or HiGHS runs. The command spends its first
seconds importing JAX, so the package imports this before anything else. It does nothing in any other program.
"""

import os
import signal
import sys
import threading


def _is_the_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still looking for the module, whose name comes just before its arguments.
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == __package__
    return os.path.basename(program) in (__package__, f"{__package__}.exe")


_is_main_thread = threading.current_thread() is threading.main_thread()
if _is_the_command() and _is_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
