"""The search for the lines: candidates, moves, rules and the loop that applies them."""
