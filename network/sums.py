# TEMP: import these from allreduce.
from .allreduce import AsyncAllReduce, SecureAllReduce, TreeAllReduce

__all__ = ["AsyncAllReduce", "SecureAllReduce", "TreeAllReduce"]
