"""The pages of published and measured results."""
