"""What a fit checks of itself."""
