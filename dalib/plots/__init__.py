"""Figures. Importing anything below this package loads matplotlib."""
