"""Python imports this file at start-up in every process that the tests start.

Those processes are short, and would spend a third of their time collecting garbage while they
import libraries, and again when they exit.
"""

import atexit
import gc

gc.set_threshold(50_000, 20, 20)
atexit.register(gc.freeze)
