"""Which observations would be worth making."""
