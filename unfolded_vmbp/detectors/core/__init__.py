"""What every detector shares: the call, its input, its result and its soft output."""
