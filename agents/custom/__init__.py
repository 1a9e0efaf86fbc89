"""A user's agent: the public interface, the view that it is given, and the host that runs it."""
