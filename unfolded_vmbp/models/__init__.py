"""What any trainable module needs, whatever its call: arguments, weights and the choice of path."""
