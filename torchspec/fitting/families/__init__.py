"""What may be fitted: for each number of lines, a model with its bounds, its priors and its price."""
