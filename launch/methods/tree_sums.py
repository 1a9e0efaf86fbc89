"""What the methods share whose only messages are sums along the spanning tree."""

from ...network.topology import SINGLE_AGENT, Neighbourhood
from ...oracles.wasserstein import LocalDro
from ..instance import Instance
from .method import Case, Method, S, Unsupported

_SUMS_PER_CHECKPOINT = 24


class TreeSumMethod(Method[S]):
    kinds = ("dro", "chance", "expectation", "model")
    distributed = has_agents = maskable = True

    @classmethod
    def refusal_of_one_way_links(cls) -> Unsupported:
        return Unsupported(
            f"network: {cls.name} sends its sums up a tree and back down the same links. Use an undirected graph."
        )

    @classmethod
    def refusal_of_cones(cls, case: Case) -> Unsupported:
        reason = f"algorithm: {cls.name} does not take exponential, power or semidefinite cones."
        if case.network and case.network.masked:
            reason += " Only a central method does, and network.masked rules that out."
        return Unsupported(reason)

    def checkpoint_every(self, diameter: int) -> int:
        return _SUMS_PER_CHECKPOINT * max(diameter, 1)


def neighbourhood_of(instance: Instance[LocalDro], agent: int) -> Neighbourhood:
    return (instance.topology.neighbourhoods or [SINGLE_AGENT])[agent]
