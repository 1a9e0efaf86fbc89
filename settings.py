"""The sections of a config as typed objects, checked when they are made.

Their arguments are the config's keys, and take NumPy arrays wherever the config has lists. Any of them can
stand for its section in a dict. A networkx graph can stand for a network.
"""

from .launch.config import algorithm, ambiguity, data, losses, network, problem, schema

__all__ = [
    *("Config", "Dro", "Chance", "Expectation", "Model", "RobustLp", "Sip"),
    *("Squared", "Absolute", "Huber", "Pinball", "Logistic", "Hinge"),
    *("Portfolio", "Newsvendor", "MaxAffine", "OwnLoss"),
    *("Decision", "Support", "Ambiguity", "Data", "Network"),
    *("Newton", "Admm", "ConstraintsConsensus", "Exchange", "CentralCuttingSurface", "Reformulation", "CuttingPlane"),
    *("Benders", "OwnAlgorithm"),
]  # pyright: ignore[reportUnsupportedDunderAll]

Config = schema.Config
Dro = problem.DroSection
Chance = problem.ChanceSection
Expectation = problem.ExpectationSection
Model = problem.ModelSection
RobustLp = problem.RobustLpSection
Sip = problem.SipSection
Huber = losses.HuberSection
Pinball = losses.PinballSection
Portfolio = losses.PortfolioSection
Newsvendor = losses.NewsvendorSection
MaxAffine = losses.MaxAffineSection
OwnLoss = losses.CustomSection
Decision = problem.DecisionSection
Support = problem.SetSection
Ambiguity = ambiguity.AmbiguitySection
Data = data.DataSection
Network = network.NetworkSection
Newton = algorithm.NewtonSection
Benders = algorithm.BendersSection
Admm = algorithm.AdmmSection
ConstraintsConsensus = algorithm.ConsensusSection
OwnAlgorithm = algorithm.OwnSection

# The rest share their section with others, so each needs a class that fills in its name.


class Squared(losses.RegressionSection):
    name: str = "squared"


class Absolute(losses.RegressionSection):
    name: str = "absolute"


class Logistic(losses.ClassificationSection):
    name: str = "logistic"


class Hinge(losses.ClassificationSection):
    name: str = "hinge"


class Exchange(algorithm.CuttingSection):
    name: str = "exchange"


class CentralCuttingSurface(algorithm.CuttingSection):
    name: str = "central_cutting_surface"


class Reformulation(algorithm.CuttingSection):
    name: str = "reformulation"


class CuttingPlane(algorithm.CuttingSection):
    name: str = "cutting_plane"
