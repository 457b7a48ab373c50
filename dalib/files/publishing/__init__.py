"""The one way by which files reach a user's folders: all of a run's outputs, or none of them."""
