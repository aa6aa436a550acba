"""What the host computes with between solves: NumPy's arrays, compiled loops and threads."""
