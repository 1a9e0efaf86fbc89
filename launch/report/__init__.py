"""A run's record as text, figures and predictions. Only the modules of figures and plots load matplotlib."""
