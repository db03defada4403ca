"""Closing the loop: controllers, simulations and studies."""
