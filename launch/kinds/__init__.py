"""What `load`, `build` and `describe` of the pipeline do for each kind of problem."""
