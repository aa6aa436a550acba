"""Error bars and gradients of a fit."""
