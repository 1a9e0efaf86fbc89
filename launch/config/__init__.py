"""The sections of a config: their keys, and the objects that they describe."""
