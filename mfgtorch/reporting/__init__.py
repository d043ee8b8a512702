"""TensorBoard, figures, `result.json` and the terminal."""
