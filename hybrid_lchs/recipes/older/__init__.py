"""What only the records of format versions 1 to 5 need. `loader.py` is the one way in."""
