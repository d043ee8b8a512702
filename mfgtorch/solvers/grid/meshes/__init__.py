"""Where the cells of a mesh must be, and how fine."""
