"""The parts of `flamepy.core.cache`. Each imports numpy, pyarrow and cloudpickle only on first need."""
