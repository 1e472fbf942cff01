"""The ECM algorithm as pure functions."""
