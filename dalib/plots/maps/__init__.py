"""Maps and vertical sections, at the resolution of the screen or page that they are for."""
