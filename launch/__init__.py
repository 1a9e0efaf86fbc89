"""From a config to a run folder: data files, ranks, results and plots."""
