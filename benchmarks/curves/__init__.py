"""What early stopping gains for a fixed amount of training."""
