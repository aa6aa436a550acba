"""Where least-squares problems are solved."""
