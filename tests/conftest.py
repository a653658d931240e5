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


# They start first, so that no worker is left with one at the end. Those that wait stand among those that compute.
LONGEST = (
    "demo measure runs resolving manual limits benchmarks untidy_resolvers kills first_study real_resolvers canaries"
    " promises overload providers captures again untidy_servers worlds weeks migration long_scans surroundings raw"
)


def pytest_collection_modifyitems(items):
    places = {f"test_{name}": place for place, name in enumerate(LONGEST.split())}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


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
