"""What to run: starts, successive halving, children and the finish, over a grid of cells."""
