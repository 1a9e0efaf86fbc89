"""From files to each agent's arrays."""
