"""Lightning callbacks: checkpoints, TensorBoard, the progress bar and stopping."""
