"""Keeps a Network of the hosts named in its arguments until its input ends. Run it under ISOLATED."""

import sys

from faults.network import Network

if __name__ == "__main__":
    network = Network(sys.argv[1:])
    print(*map(network.address, network.hosts), flush=True)
    sys.stdin.read()
