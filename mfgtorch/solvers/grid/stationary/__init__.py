"""The grid's route for games without an end. Its backup and its forward step are the grid's own."""
