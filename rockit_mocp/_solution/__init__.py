"""Results: reading them back, printing, plotting and comparing them."""
