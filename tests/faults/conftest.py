import threading

import flamepy
import pytest
from faults.support import SERVICE, Journal


@pytest.fixture
def connect(new_cluster):
    """Connects to a cluster, and registers service.py there as `faulty`."""
    connections = []

    def connect(cluster):
        connections.append(flamepy.connect(cluster.endpoint))
        connections[-1].register_application("faulty", SERVICE)
        return connections[-1]

    yield connect
    for connection in connections:
        # Closing waits for futures, and a test that failed may have left some that never end.
        closing = threading.Thread(target=connection.close, daemon=True)
        closing.start()
        closing.join(2)


@pytest.fixture
def journal(tmp_path):
    return Journal(tmp_path / "journal")


@pytest.fixture
def gate(tmp_path):
    """Tasks that hold for this file go on once it exists."""
    return tmp_path / "gate"
