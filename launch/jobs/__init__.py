"""From settings and data to agents, and back to a record. Each family of problems has a module."""

from ...common.arrays import Array
from ...network.world import World
from ..config.problem import SampledSection, SipSection
from ..config.schema import Config
from . import capacity, models, radius, robust_lp, sampled
from .job import Job


def prepare(config: Config, world: World, guess: Array | None = None) -> Job:
    """`guess` is a decision that a method may start from."""
    if isinstance(config.problem, SipSection):
        from . import sip  # It loads CVXPY, which takes a second.

        return sip.SipJob(config, world)
    if not isinstance(config.problem, SampledSection):
        return robust_lp.RobustLpJob(config, world)
    holding = sampled.load(config, world)
    capacity.of_samples(config, holding).require()
    if config.ambiguity and (config.ambiguity.radius == "auto" or config.ambiguity.validation):
        return radius.RadiusJob(config, holding)
    return models.job_for(config, holding, guess)
