"""The methods that hold all the data in one process."""
