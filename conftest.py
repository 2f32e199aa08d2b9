"""Test set-up shared by tests/, the docstrings and the docs."""

import gc
import os
import re
from importlib.metadata import version

import pytest

# Compiling is nearly all of the tests' time, and code that compiles quickly gives the same numbers to rounding.
# Set XLA_FLAGS to the empty string to test the code that users run, as `make test-optimised` does.
QUICK = "--xla_backend_optimization_level=0"
QUICK += " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
if version("jaxlib").startswith("0.10."):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
# The workers fill every core already, and the threads of SciPy's small matrix products would wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Tracing makes millions of small objects, and looking through them for cycles so often is wasted time.
gc.set_threshold(200_000, 20, 100)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """An example compiles its measure, so those of methods are long tests. Those of classes and functions are not."""
    for item in items:
        if isinstance(item, pytest.DoctestItem) and re.fullmatch(r"jaxq\..*\._?[A-Z]\w*\.\w+", item.name):
            item.add_marker(pytest.mark.long)
