"""Small random two-stage problems, judged by an extensive form over every corner. It shares no code with netdro."""
