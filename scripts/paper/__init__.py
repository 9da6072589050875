"""What the scripts for the paper's results share."""
