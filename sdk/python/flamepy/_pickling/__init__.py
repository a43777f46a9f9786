"""Values and code as bytes.

The format is cloudpickle's, so that any client can read what this one writes. cloudpickle alone gives
each function a copy of its globals, and rewrites a class whenever it arrives. `writer` adds marks that
other readers ignore, and `reader` uses them to keep one script, and one of each definition, in a process.
"""
