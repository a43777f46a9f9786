import statistics
from pathlib import Path

from harness import eventually, is_alive


def private_bytes(pid):
    lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
    return sum(int(line.split()[1]) << 10 for line in lines if line.startswith("Private_"))


def test_300_idle_leases_fit_on_a_node_with_two_cpus(client):
    sessions = [
        client.session("lease-demo", "set_value", {"key": "own", "value": str(number)}, session_timeout=600)
        for number in range(300)
    ]
    pids = {session.call("process").output["pid"] for session in sessions}
    assert len(pids) == len(client.sessions.list()) == 300
    assert statistics.mean(map(private_bytes, pids)) < 12e6
    for number, session in enumerate(sessions):
        assert session.call("get_value", {"key": "own"}).output["value"] == str(number)
        session.end()
    eventually(lambda: not any(map(is_alive, pids)), seconds=60)
