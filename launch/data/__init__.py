"""From files to each agent's arrays. `samples.load` is the entry point, and `lp_rows.load` for linear programs."""
