"""The built-in games. No solver may import them."""
