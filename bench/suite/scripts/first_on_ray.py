import os

import ray

if __name__ == "__main__":
    with ray.init(address="local", num_cpus=len(os.sched_getaffinity(0)), include_dashboard=False):
        print(ray.get(ray.remote(lambda number: 2 * number).remote(21)))
