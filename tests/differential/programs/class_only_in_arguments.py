"""A class that a task knows only through its arguments keeps its attributes, and its identity."""

from backends import pool


class Job:
    runs = 0

    def run(self):
        type(self).runs += 1
        return self.runs


KINDS = set()


def run(job):
    KINDS.add(type(job))
    return job.run(), len(KINDS)


with pool(1) as workers:
    print([workers.submit(run, Job()).result() for _ in range(3)], Job.runs)
