import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from hyperqueue import Job
from hyperqueue.cluster import LocalCluster, WorkerConfig

from suite.workload import CPUS, Round, check, workload

# By default it would make two files for each task.
NO_OUTPUT = {"stdout": None, "stderr": None}


@workload(full=3000, smoke=20, rounds=1)
def command_rate() -> Iterator[Round]:
    with LocalCluster(tempfile.mkdtemp(), WorkerConfig(cores=CPUS)) as cluster:
        client = cluster.client()

        def measure(count: int) -> float:
            job = Job()
            marker = Path(tempfile.mkdtemp(), "ended")
            tasks = [job.program(["/bin/true", str(number)], **NO_OUTPUT) for number in range(count)]
            # Its client looks for the end only once a second, which should not count against it.
            job.program(["touch", str(marker)], deps=tasks, **NO_OUTPUT)
            began = time.time()
            check(client.wait_for_jobs([client.submit(job)]), True)
            return count / (marker.stat().st_mtime - began)

        yield measure
