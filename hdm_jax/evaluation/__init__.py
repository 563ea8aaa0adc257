"""Looking at models and processes."""
