"""Benchmarks. Importing the package caps every thread pool at one, before NumPy loads."""

import os

from benchmarks.common import ONE_THREAD

for _name, _threads in ONE_THREAD.items():
    os.environ.setdefault(_name, _threads)
