"""A user's own agent: what it is and sees, and what runs it."""
