"""Channel models, and channels from the user's files."""
