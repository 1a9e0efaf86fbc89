"""A record as words, pictures and predictions."""
