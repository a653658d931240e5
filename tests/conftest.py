"""The whole run happens inside a network namespace, so that no bug can send a packet out."""

import gc
import os

import pytest

from dnsurvey.lab.machine.namespace import enter_namespace, ways_out

# First, while there is one thread. Each xdist worker gets a namespace of its own in the same way.
if not enter_namespace() or ways_out():
    pytest.exit("the tests need a private network namespace; allow user namespaces, or run as root", 1)

os.environ["OPENBLAS_NUM_THREADS"] = "1"


def pytest_configure():
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
    settings.load_profile("seeded")


# They start first, so that no worker is left with one of them at the end.
LONGEST = (
    "demo manual first_study kills runs real_resolvers resolvers resolving measure limits benchmarks worlds"
    " untidy_resolvers promises migration overload"
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in LONGEST.split())


def pytest_collection_finish():
    # The simulated servers run in this process. A sweep of all that is imported would silence them for a second.
    gc.collect()
    gc.freeze()


@pytest.fixture
def network():
    from dnsurvey.lab.simulated.network import SimulatedNetwork

    with SimulatedNetwork() as running:
        yield running


@pytest.fixture
def db(tmp_path):
    return tmp_path / "test.db"
