"""What every layer may use. Nothing here imports another layer."""
