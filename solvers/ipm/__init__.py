"""A primal-dual interior-point method for the built-in losses, in which each sample's variables stay with its agent."""
