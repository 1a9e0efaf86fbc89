"""From a config to a run folder. The modules here are the fronts, and each folder has one job."""
