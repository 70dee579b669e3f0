import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

# The tests' servers are on this machine, where no proxy could reach them. Child processes inherit the change.
for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
    del os.environ[name]

# A shell starts a background job with SIGINT ignored, and Python then leaves it ignored, as do its child processes.
# With a handler installed, the tests can interrupt this process, and its children start with the default action.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public test data, which is not part of the repository."""
    folder = os.environ.get("OOCSOLVE_TEST_DATA")
    if not folder:
        pytest.skip("OOCSOLVE_TEST_DATA does not name the folder of public test data")
    return Path(folder)
