"""What to run: starts, the race, breeding and the finish, over a grid of cells."""
