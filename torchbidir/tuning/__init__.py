"""Learning a receiver's hyperparameters by gradient descent, on Lightning."""
