"""What a run leaves on disk: its record, run folder, checkpoints, message logs and exported model."""
