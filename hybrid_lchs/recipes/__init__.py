"""How a stored run is recognised as a call's own, and how its circuits are built again."""
