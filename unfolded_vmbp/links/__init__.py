"""Links. Each makes its own draws, runs its own trial and names its own result columns."""
