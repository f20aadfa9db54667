"""Where results go: the output folder, MLflow and the terminal."""
