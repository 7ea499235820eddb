"""vM-BP unfolded into layers: on the edges, on the Gram matrix, and jointly with the channel."""
