"""What an analysis finds out for itself: the localization radii, and factors on the errors."""
