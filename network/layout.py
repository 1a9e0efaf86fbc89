# TEMP: import these from topology.
from .topology import Topology, has_one_way_link

__all__ = ["Topology", "has_one_way_link"]
