import os

from distributed import Client

if __name__ == "__main__":
    with Client(
        n_workers=len(os.sched_getaffinity(0)), threads_per_worker=1, dashboard_address=None
    ) as client:
        print(client.submit(lambda number: 2 * number, 21).result())
