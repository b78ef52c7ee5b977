"""The methods that a solve chooses from, one to a file."""
