"""Tools that check and compare results of any family."""
