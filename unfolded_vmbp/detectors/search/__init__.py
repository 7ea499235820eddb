"""The tree that every search runs on, and the learned beam search."""
