"""The services of flame/v1/types.proto, which has none. Programs may still import the module."""
