"""What one agent does in one round."""
